import itertools
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator.core.events import EVENT_NAMES
from tests.plants import Run
from tests.reference import DROP, bursty
from tests.scenarios import QUEUES
from tests.support import csv_of


def rounded(traffic):
    traffic.time, traffic.service = traffic.time.round(5), traffic.service.round(5)
    return traffic


ONE, TWO = rounded(bursty(1, 8000, [0.95])), rounded(bursty(2, 8000, [0.5, 0.5]))


@pytest.fixture
def advise(cli, write, tmp_path, without_plots):
    return lambda text, *flags: cli.json(
        "advise", write(text), "--report", tmp_path / "r.html", *flags
    )


def test_higher_prices_are_shown_to_reject_less_and_wait_longer(
    cli, write, tmp_path, without_plots
):
    trace = write(csv_of(bursty(1, 5000, [0.95])))
    flags = "advise", trace, "--drop-cost", 30, "--report", tmp_path / "report.html"
    rows = cli.json(*flags)["prices"]
    assert [row["drop_cost"]["a"] for row in rows] == pytest.approx([3, 9, 30, 90, 300])
    assert np.all(np.diff([[-row["loss"], row["median_wait"]] for row in rows], axis=0) > 0)
    assert "a third of their timeout" in cli.text(*flags)


def test_every_threshold_has_its_cost_waits_and_loss(advise):
    result = advise(csv_of(ONE), "--drop-cost", 30)
    curve = result["curves"]["a"]
    assert [point["thresholds"]["a"] for point in curve[:60]] == list(range(1, 61))
    assert curve[-1]["loss"] == 0
    for point in curve[::9]:
        leaves, how = ONE.run([point["thresholds"]["a"]])
        waits = (leaves - ONE.time)[how != DROP]
        assert point["cost"] == pytest.approx(waits.sum() + 30 * (how == DROP).sum())
        assert (point["mean_wait"], point["loss"]) == pytest.approx(
            (waits.mean(), np.mean(how == DROP))
        )
        assert point["p99_wait"] == pytest.approx(np.quantile(waits, 0.99), rel=0.015)
    assert result["cost"] == min(point["cost"] for point in curve)


@pytest.mark.parametrize("total", [None, 20])
def test_two_classes_get_the_best_pair(advise, total):
    pairs = [p for p in itertools.product(range(1, 30), repeat=2) if total in (None, sum(p))]
    best = min(pairs, key=lambda p: np.sum(TWO.measures(p)[:2] * [[1, 1], [50, 20]]))
    result = advise(csv_of(TWO), "--drop-cost", "a=50,b=20", *(["--total", total] if total else []))
    assert result["thresholds"] == dict(zip("ab", best, strict=True))


def test_a_record_with_timeouts_is_simulated_with_them(advise):
    traffic = bursty(1, 30_000, [1.1])
    traffic.patience[:] = 12
    time, event, _ = traffic.events([40])
    rows = [f"{at},{EVENT_NAMES[code]}\n" for at, code in zip(time, event, strict=True)]
    result = advise("time,event\n" + "".join(rows), "--drop-cost", 20, "--abandon-cost", 60)
    costs = {k: traffic.measures([k])[:, 0] @ [1, 20, 60] for k in range(1, 30)}
    assert costs[result["thresholds"]["default"]] < 1.01 * min(costs.values())
    for point in result["curves"]["default"][:25]:
        assert point["cost"] == pytest.approx(costs[point["thresholds"]["default"]], rel=0.06)


def test_goals_instead_of_a_price(advise):
    for flag, value, key, limit, pick in (
        ("--max-loss", "5%", "loss", 0.05, min),
        ("--max-wait", "6000ms", "mean_wait", 6, max),
    ):
        result = advise(csv_of(ONE), flag, value)
        meeting = [p["thresholds"]["a"] for p in result["curves"]["a"] if p[key] <= limit]
        assert (result["thresholds"]["a"], result["goal_met"]) == (pick(meeting), True)
    assert not advise(csv_of(ONE), "--max-wait", "1ms")["goal_met"]


def test_a_record_of_events_is_advised_through_the_twin(advise):
    rows = zip(*ONE.events([4])[:2], strict=True)
    record = "time,event\n" + "".join(f"{time},{EVENT_NAMES[event]}\n" for time, event in rows)
    from_jobs, from_events = (advise(text, "--drop-cost", 100) for text in (csv_of(ONE), record))
    assert from_events["cost"] == pytest.approx(from_jobs["cost"], rel=0.15)
    assert from_events["thresholds"]["default"] > 8


@pytest.mark.parametrize("command", ["advise", "replay"])
def test_the_report_stands_alone_and_names_stay_text(cli, write, tmp_path, command):
    trace = write(csv_of(TWO).replace(",a,", ",_<script>$\\x$&,"), "<b>.csv")
    cli.text(command, trace, "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert page.count("<svg") == (8 if command == "advise" else 10)
    assert "_&lt;script&gt;$\\x$&amp;" in page
    assert not re.search(r"<script|<b>|<link|<img|src=|href=\"http", page)
    assert "the trace itself" in cli.error(command, trace, "--report", trace)


def test_shadow_replay_changes_nothing_and_says_what_it_would_save(cli, write):
    flags = "replay", write(csv_of(ONE)), "--threshold", 1, "--drop-cost", 60
    result = cli.json(*flags, "--shadow")
    assert (result["decisions"], result["thresholds"]) == ([], {"a": 1})
    assert result["cost"] - result["saving"] == pytest.approx(cli.json(*flags)["cost"], rel=0.15)
    assert result["advice"]["a"] > 5
    assert "Following it would have cost" in cli.text(*flags, "--shadow")


@pytest.mark.slow
def test_finds_the_best_of_each_real_case(cli, traces, tmp_path, without_plots):
    for case in json.loads((traces / "cases.json").read_text())[::2]:
        prices = ",".join(f"{name}={price}" for name, price in case["drop_cost"].items())
        flags = "--service-rate", case["service_rate"], "--drop-cost", prices
        path = traces / "jobs" / f"{case['trace']}.csv"
        result = cli.json("advise", path, *flags, "--report", tmp_path / "r.html")
        assert result["cost"] == pytest.approx(case["best_cost"], rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--max-loss", "b=5%"], "is met: b loses"),
        (["--max-loss", "5%", "--max", 1], "is MISSED"),
        (["--max-wait", "8s"], "is met: the mean latency"),
    ],
)
def test_a_replay_says_whether_its_goal_was_met(cli, write, flags, words):
    assert f"The goal {words}" in cli.text("replay", write(csv_of(TWO)), "--threshold", 1, *flags)


def test_a_recording_with_ids_gives_the_servers_and_the_true_p99(advise):
    rows, scenario = [], replace(QUEUES["6 servers"], rate=100, shape={"spread": 1.2})
    Run(scenario.plant, {"a": 40}, {"a": 1}, lambda new, _: rows.extend(new)).play(scenario.jobs())
    message = dict(zip(("time", "event", "class", "id"), zip(*rows, strict=True), strict=True))
    header = {"format": "queuetune-recording", "version": 1}
    lines = [json.dumps(each, separators=(",", ":")) + "\n" for each in (header, message)]
    result = advise("".join(lines), "--drop-cost", 1)
    assert (result["servers"], result["caveats"]) == (6, ["The job ids show 6 servers."])
    for point in result["curves"]["a"][7:40:8]:
        true = np.percentile(scenario.fixed(point["thresholds"]["a"]).latencies, 99)
        assert point["p99_wait"] == pytest.approx(true, rel=0.07)


def test_a_second_report_leaves_the_first_as_it_is(cli, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = write("mine", "trace-report.html")
    report = cli.json("advise", write(csv_of(bursty(1, 300, [0.9]))))["report"]
    assert (report, first.read_text()) == ("trace-report-2.html", "mine")
