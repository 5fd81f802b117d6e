"""Each example config, replayed and live, and the papers' experiments."""

import tomllib

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.processes import Client, eventually
from tests.reference import bursty
from tests.support import batch_of, csv_of, message_of

EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))
TRACE = csv_of(bursty(1, 4000, [0.6, 0.55]))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_in_replay(cli, write, example):
    settings = tomllib.loads(example.read_text())["defaults"]
    result = cli.json("replay", write(TRACE), "--config", example)
    assert cli.err == ""
    assert all(settings[key] == value for key, value in result["mode"].items() if key in settings)
    assert (result["price_of_anarchy"] is not None) == ("optimiser" in settings)
    assert (result["classes"]["a"]["throttled"] > 0) == ("feedback" in settings)
    assert (result["capacity_saving"] is None) == ("feedback" in settings)
    assert result["cost"] <= result["start_cost"] * (1 + 1e-9)
    assert bool(result["decisions"]) != ("fixed" in settings)
    assert "Cost" in cli.text("replay", write(TRACE), "--config", example)


@pytest.mark.system
def test_every_example_live_in_one_service(cli, write, mosquitto, serve):
    tables = [path.read_text().replace("[defaults]", f"[queues.{path.stem}]") for path in EXAMPLES]
    config = "--config", write("\n".join(tables), "all.toml")
    service = serve("--broker", mosquitto.url, *config)
    live = "--broker", mosquitto.url, "--speed", 4000
    with Client(mosquitto.port, "queuetune/+/thresholds", "queuetune/capacity/gradient") as client:
        results = {
            path.stem: cli.json("replay", write(TRACE), *config, "--queue", path.stem, *live)
            for path in EXAMPLES
        }
        # Both ways keep their order, so once this is answered we have heard all before it.
        eventually(lambda: service.metric("inbox_bytes") == 0)
        client.send("queuetune/end/events", message_of(batch_of(bursty(1, 500, [0.9]), [1])))
        eventually(lambda: client.on("queuetune/end/thresholds"))
        last = {name: (client.on(f"queuetune/{name}/thresholds") or [None])[-1] for name in results}
        assert client.on("queuetune/capacity/gradient")[-1]["capacity_saving"] > 0

    assert last.pop("capacity") is None
    assert all(last.values())
    assert service.metric("capacity_saving", queue="capacity") > 0
    assert last["negotiation"]["mode"]["negotiation_weight"] == {"a": 0.75, "b": 0.25}
    assert sum(last["shared-buffer"]["thresholds"].values()) == 30
    assert service.metric("shared_total", queue="shared-buffer") == 30
    assert service.metric("mode_info", optimiser="users") == 1
    assert service.metric("price_of_anarchy", queue="users") > 0.95
    assert last["linear-feedback"]["feedback"] == {"slope": {"a": 0.02, "b": 0.02}}
    name = "multiplicative-feedback"
    gain = last[name]["feedback"]["gain"]["a"]
    assert service.metric("feedback", queue=name, klass="a", parameter="gain") == gain < 0.8
    throttled = service.metric("events_total", queue=name, klass="a", event="throttle")
    assert throttled == results[name]["classes"]["a"]["throttled"] > 0
    assert service.metric("rejected_messages_total") == 0


@pytest.fixture
def reproduce(cli, tmp_path):
    def reproduce(name):
        result = cli.json("reproduce", name, "--plot", tmp_path / "plot.png")
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
        return result

    return reproduce


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best"), [("games-symmetric", 30), ("games-asymmetric", 23)])
def test_games(reproduce, name, best):
    result = reproduce(name)
    assert abs(result["exhaustive"]["thresholds"][0] - best) <= 1
    for player in ("system", "negotiated"):
        for first, second in (result[player]["thresholds"], *result[player]["ends"]):
            assert first + second == 60
            assert abs(first - result["exhaustive"]["thresholds"][0]) <= 2
    weighted = result["unequal_exhaustive"]["thresholds"][0]
    assert abs(result["unequal_negotiated"]["thresholds"][0] - weighted) <= 1
    assert name == "games-symmetric" or weighted >= best + 3
    swings = np.diff(result["without_negotiation"]["first"][-12:-1])
    assert (abs(swings) >= 3).all()
    assert (swings[1:] * swings[:-1] < 0).all()


@pytest.mark.slow
def test_anarchy(reproduce):
    result = reproduce("anarchy")
    for game, price in ((result, 1.1), (result["threshold_weighted"], 1.04)):
        assert game["system"]["cost"] < 1.02 * game["exhaustive"]["cost"]
        assert game["price_of_anarchy"] > price
    assert np.greater(result["selfish"]["class_costs"], result["system"]["class_costs"]).all()


def test_feedback(reproduce):
    result = reproduce("feedback")
    assert result["joint"]["cost"] < result["tuned"]["cost"] < 1.03 * result["best"]["cost"]
    assert max(map(abs, result["derivative_error"]["fluid"].values())) < 1e-6
    assert max(map(abs, result["derivative_error"]["queue"].values())) < 0.1


def test_sfm_vs_des(reproduce):
    result = reproduce("sfm-vs-des")
    for name, within in (("constant_service", 1e-12), ("scale_parameter", 0.05)):
        for row in result[name]:
            n = row["jobs"]
            assert row["discrete_workload"] == pytest.approx(n * (n + 1) / 2, rel=within)
            assert row["fluid_workload"] == pytest.approx(n * n / 2, rel=within)
    separate, merging = result["separate_busy_periods"], result["merging_busy_periods"]
    assert separate["ipa"] == pytest.approx(separate["finite_difference"], rel=1e-9)
    assert merging["ipa"] != pytest.approx(merging["finite_difference"], rel=0.02)


def test_the_experiments_are_listed(cli):
    assert "games-symmetric" in cli.text("reproduce")
    assert "try games-symmetric" in cli.error("reproduce", "games")
