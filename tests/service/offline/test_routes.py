"""`replay` and `advise` on the recording of a gate with several routes."""

import random

import pytest

from queuetune.adapters.protocol.messages import encode
from queuetune.adapters.protocol.recording import HEADER
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD

WORK = {"GET /": 0.01, "GET /search": 0.05, "POST /pay": 0.1}


def recording(folder, hangs):
    """A gate without a limit. If /pay hangs, it does so for 20 s, and each such job fails."""
    rng, now, events = random.Random(1), 0.0, []
    for id in range(5400):
        now, route = now + rng.expovariate(90), rng.choice(list(WORK))
        fails = hangs and route == "POST /pay" and 20 < now < 40
        left = now + (5 if fails else rng.expovariate(1 / WORK[route]))
        events += [(now, "arrival", id, route, False), (left, "departure", id, route, fails)]
    events.sort()
    lines = [HEADER]
    for start in range(0, len(events), 20):
        columns = map(list, zip(*events[start : start + 20], strict=True))
        message = dict(zip(("time", "event", "id", "route", "failed"), columns, strict=True))
        lines.append(encode(message | {"thresholds": {"default": HIGHEST_THRESHOLD}}))
    (path := folder / "shop.jsonl").write_bytes(b"\n".join(lines) + b"\n")
    return path, sum(each[-1] for each in events)


@pytest.mark.parametrize("flags", [[], ["--shadow"]], ids=str)
def test_replay_names_the_route_that_hung(cli, tmp_path, flags):
    path, failed = recording(tmp_path, hangs=True)
    pay, *others = cli.json("replay", path, *flags)["routes"]
    assert (pay["route"], pay["failed"]) == ("POST /pay", failed)
    assert pay["limited_because"]
    assert [(each["failed"], each["limited_because"]) for each in others] == [(0, None)] * 2
    text = cli.text("replay", path, *flags)
    assert pay["limited_because"] in text
    assert str(HIGHEST_THRESHOLD) not in text
    assert "gradient" not in text.lower()


@pytest.mark.parametrize("hangs", [False, True])
def test_advise_takes_no_hung_job_for_work(cli, tmp_path, hangs):
    path, page = recording(tmp_path, hangs)[0], tmp_path / "page.html"
    for text in cli.text("advise", path, "--report", page), page.read_text():
        assert "POST /pay" in text
        assert ("No fixed limit is advised" in text) == hangs
        assert ("Best: --threshold" in text) == ("wait for the same servers" in text) != hangs
    assert cli.json("advise", path, "--report", page)["usable"] != hangs
