"""The docs' examples run, and their tables are complete."""

import re

import pytest

from queuetune.adapters.protocol.messages import decode_command, decode_events
from queuetune.estimator import Settings
from queuetune.service.cli import build_parser
from queuetune.service.config import ServiceSettings, load_config
from queuetune.service.http.metrics import METRICS
from tests.conftest import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(language, page):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text())


def first_column(page):
    return set(re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / page).read_text()))


@pytest.mark.parametrize(
    "example", blocks("python", "reference/library.md"), ids=lambda text: text[:40]
)
def test_library_examples_hold(example):
    assert "assert" in example
    exec(example, {})


def test_the_example_config_loads(write):
    path = write(blocks("toml", "reference/configuration.md")[0])
    config = load_config(build_parser().parse_args(["serve", "--config", str(path)]))
    assert config.settings("checkout").drop_cost == {"paying": 20, "*": 2}


def test_the_example_messages_decode():
    events, command = blocks("json", "reference/protocol.md")[:2]
    assert [len(decode_events(line.encode()).batch) for line in events.splitlines()] == [1, 2]
    assert decode_command(command.encode()).thresholds == {"a": 13}


def test_every_key_and_metric_is_listed():
    assert first_column("reference/configuration.md") == {
        *Settings.model_fields,
        *ServiceSettings.model_fields,
    }
    assert first_column("reference/metrics.md") >= METRICS.keys()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
