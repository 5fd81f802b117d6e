import pytest

from queuetune.estimator import Settings
from queuetune.service.config import load_config
from queuetune.service.flags import MODE_FLAGS, QUEUE_FLAGS, build_parser

CONFIG = """
metrics-port = 1234
[defaults]
servers = 2
Drop_Cost = "250ms"
[queues."café"]
threshold = { web = 5, "*" = 7 }
window = "5s"
"""


def load(*flags):
    return load_config(build_parser().parse_args(["serve", *map(str, flags)]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_flag_wins_over_a_queue_which_wins_over_the_defaults(write, encoding):
    config = load("--config", write(CONFIG.encode(encoding), "c.toml"), "--servers", 3)
    assert config.service.metrics_port == 1234
    assert config.settings("new") == Settings(servers=3, drop_cost=0.25)
    expected = Settings(servers=3, drop_cost=0.25, threshold="web=5,*=7", window="5s")
    assert config.settings("café") == expected


def test_every_setting_has_a_flag():
    assert (QUEUE_FLAGS | MODE_FLAGS).keys() == Settings.model_fields.keys()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[defaults]\ntreshold = 5", "defaults.treshold: unknown key; did you mean threshold?"),
        ("threshold = 5", "belongs under [defaults]"),
        ("[queue.a]\nmin = 1", "did you mean queues?"),
        ("[queues.a]\nbroker = 'x'", "belongs at the top"),
        (
            "[queues.a]\nmin = 9\nmax = { b = 3 }",
            "queues.a: min (9) is above max (3) for class 'b'",
        ),
        ("[queues.a]\ndrop_cost = nan", "queues.a.drop_cost"),
        ("[queues.a]\nservers = true", "not true or false"),
        ("[queues.'a/b']", "holds one of / + #"),
        ("queues = 3", "must be a table"),
        ("[defaults]\nwindow = 5s", "line 2"),
    ],
)
def test_a_bad_config_names_its_key_and_cure(cli, write, text, words):
    error = cli.error("serve", "--config", write(text, "c.toml"))
    assert "c.toml" in error
    assert words in error


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--threshold", "a=x"], "--threshold: must be a valid integer"),
        (["--threshold", "a=1,5"], "names no class"),
        (["--drop-cost=-1"], "--drop-cost: must be greater than or equal to 0"),
        (["--window", "0"], "--window: give a number of arrivals"),
        (["--step", "constant"], "needs a step_size"),
        (["--config", "missing.toml"], "missing.toml: No such file"),
        (["--nonsense"], "unrecognized"),
    ],
)
def test_a_bad_flag_is_named(cli, flags, words):
    assert words in cli.error("serve", *flags)
