import itertools
import json

import numpy as np
import pytest

from queuetune.estimator.core.events import EVENT_NAMES
from tests.reference import Traffic, bursty
from tests.support import csv_of, real_case

TRAFFIC = bursty(1, 6000, [0.5, 0.45])
TRAFFIC.time, TRAFFIC.service = TRAFFIC.time.round(5), TRAFFIC.service.round(5)
FLAGS = "--threshold", "a=2,b=60", "--drop-cost", "a=40,b=10"


def pairs(table):
    return ",".join(f"{name}={value}" for name, value in table.items())


def obey(decisions, start):
    """The cost of following a list of decisions, by a plain loop."""
    thresholds, changes = dict(start), {each["offered"]: each["thresholds"] for each in decisions}
    inside, free_at, cost = [], 0.0, 0.0
    for n, (time, klass, size) in enumerate(
        zip(TRAFFIC.time, TRAFFIC.klass, TRAFFIC.service, strict=True)
    ):
        thresholds |= changes.get(n, {})
        inside = [job for job in inside if job[0] > time]
        if sum(job[1] == klass for job in inside) >= thresholds["ab"[klass]]:
            cost += (40, 10)[klass]
            continue
        free_at = max(free_at, time) + size
        inside.append((free_at, klass))
        cost += free_at - time
    return cost


@pytest.mark.parametrize("window", ["auto", "200", "90s"])
def test_the_cost_is_that_of_the_listed_decisions(cli, write, window):
    result = cli.json("replay", write(csv_of(TRAFFIC)), *FLAGS, "--window", window)
    assert result["cost"] == pytest.approx(obey(result["decisions"], {"a": 2, "b": 60}))
    assert result["start_cost"] == pytest.approx(obey([], {"a": 2, "b": 60}))
    assert result["cost"] < 0.7 * result["start_cost"]
    assert result["thresholds"] == result["decisions"][-1]["thresholds"]


def test_decisions_do_not_depend_on_later_jobs(cli, write):
    lines = csv_of(TRAFFIC).splitlines(keepends=True)
    whole = cli.json("replay", write("".join(lines)), "--threshold", 3)["decisions"]
    part = cli.json("replay", write("".join(lines[:2001])), "--threshold", 3)["decisions"]
    assert part == [each for each in whole if each["offered"] <= 2000] != []


def test_epoch_times_give_the_same_result(cli, write):
    near = cli.json("replay", write(csv_of(TRAFFIC)), *FLAGS)
    far = cli.json("replay", write(csv_of(TRAFFIC, origin=1_700_000_000)), *FLAGS)
    assert (far["cost"], far["gradient"]) == (near["cost"], near["gradient"])
    assert far["decisions"][0]["time"] == pytest.approx(
        near["decisions"][0]["time"] + 1.7e9, abs=1e-3
    )


def test_a_record_of_events_gives_the_gradient_of_its_jobs(cli, write):
    simulated = cli.json("replay", write(csv_of(TRAFFIC)), *FLAGS, "--fixed")
    lines = [
        json.dumps({"time": time, "event": EVENT_NAMES[event], "class": "ab"[klass]})
        for time, event, klass in zip(*TRAFFIC.events([2, 60]), strict=True)
    ]
    recorded = cli.json("replay", write("\n".join(lines), "events.jsonl"), *FLAGS, "--servers", 1)
    assert recorded["cost"] == pytest.approx(simulated["cost"])
    assert recorded["gradient"]["loss"]["a"] == pytest.approx(
        simulated["gradient"]["loss"]["a"], 1e-3
    )
    assert recorded["thresholds"]["a"] > 2


def test_the_gradient_is_a_second_and_indexed_class_then_threshold(cli, write):
    traffic = bursty(2, 300_000, [0.7, 0.25])
    result = cli.json("replay", write(csv_of(traffic)), "--threshold", "a=10,b=4", "--fixed")
    true = traffic.differences([10, 4]) / result["duration"]
    for measure, name in enumerate(("workload", "loss")):
        matrix = np.array([[result["gradient"][name][i][j] for j in "ab"] for i in "ab"])
        assert matrix == pytest.approx(true[measure], abs=0.12 * abs(true[measure]).max())


def test_the_summary_compares_with_the_start_and_names_the_default_price(cli, write):
    text = cli.text("replay", write(csv_of(TRAFFIC)), "--threshold", 2, "--load", 0.9)
    assert "1 server at load 0.90" in text
    assert "less than the" in text
    assert "20 usual service times" in text


def test_mistakes_are_named(cli, write):
    path = write(csv_of(TRAFFIC))
    assert "has no class 'x', only" in cli.error("replay", path, "--drop-cost", "x=3")
    assert "--speed needs --broker" in cli.error("replay", path, "--speed", 2)
    assert "not allowed with" in cli.error("replay", path, "--load", 1, "--service-rate", 1)
    assert "nowhere.csv: No such file" in cli.error("replay", "nowhere.csv")
    assert "spans no time" in cli.error("replay", write("time,size\n1,1\n"), "--load", 1)


def test_a_single_job(cli, write):
    assert cli.json("replay", write("time,size\n5,2\n"))["cost"] == 2


def case_flags(traces, case):
    path = traces / "jobs" / f"{case['trace']}.csv"
    return path, "--service-rate", case["service_rate"], "--drop-cost", pairs(case["drop_cost"])


def test_fixed_thresholds_reproduce_the_best_cost_of_each_real_case(cli, traces):
    for case in json.loads((traces / "cases.json").read_text()):
        best = "--threshold", pairs(case["best_thresholds"]), "--fixed"
        result = cli.json("replay", *case_flags(traces, case), *best)
        assert result["cost"] == pytest.approx(case["best_cost"], rel=1e-5)


def test_bad_starts_on_real_traffic_cost_little(cli, traces):
    cases, ratios = json.loads((traces / "cases.json").read_text()), []
    for case, factor in itertools.product(cases, (0.1, 10)):
        start = {
            name: max(round(best * factor), 1) for name, best in case["best_thresholds"].items()
        }
        result = cli.json("replay", *case_flags(traces, case), "--threshold", pairs(start))
        ratios.append(result["cost"] / case["best_cost"])
    assert np.exp(np.log(ratios).mean()) <= 1.03
    assert max(ratios) <= 1.10
    both = real_case(traces, "azure-both")
    result = cli.json("replay", *case_flags(traces, both), "--threshold", "code=40,conv=2")
    assert result["cost"] < 1.15 * both["best_cost"]


def hinted_csv(traffic, names):
    """A hint in bytes, and one as a name."""
    header, *lines = csv_of(traffic).splitlines()
    rows = zip(lines, traffic.service, strict=True)
    more = (f"{line},{1000 * size:.0f},{names[int(size > 2)]}\n" for line, size in rows)
    return f"{header},sent,route\n{''.join(more)}"


@pytest.mark.parametrize(
    ("column", "names"), [("sent", "ab"), ("route", "ab"), ("route", (13, 12))]
)
def test_the_refused_jobs_of_a_toll_give_its_cost(cli, write, tmp_path, column, names):
    traffic = bursty(1, 6000, [1.1], spread=1.2)
    flags = "replay", write(hinted_csv(traffic, names)), "--drop-cost", 20, "--hint-column", column
    more = "--admission", "toll", "--work-cost", 0.5, "--refused", tmp_path / "refused"
    result, refused = cli.json(*flags, *more), np.loadtxt(tmp_path / "refused", int)
    kept = np.delete([traffic.time.round(5), traffic.service.round(5)], refused, axis=1)
    waits = Traffic(kept[0], np.zeros(kept.shape[1], int), kept[1]).measures([999])[0, 0]
    lost = traffic.service[refused].sum()
    assert result["cost"] == pytest.approx(waits + 20 * len(refused) + 0.5 * lost)
    assert result["lost_work"] == pytest.approx(lost / traffic.service.sum(), rel=1e-4)
    assert result["cost"] < 0.8 * cli.json(*flags)["cost"]
    assert "only with --admission toll" in cli.err
    assert sum(each["refused"] for each in result["hints"]) == pytest.approx(len(refused), abs=5)
    assert "learnt time" in cli.text(*flags, *more)
    assert "the trace itself" in cli.error(*flags[:2], "--refused", flags[1])


def test_advise_shows_what_a_toll_would_save_and_whom_it_would_refuse(cli, write, tmp_path):
    trace = write(hinted_csv(bursty(1, 6000, [1.1], spread=1.2), ("small", "<large>")))
    flags = trace, "--drop-cost", 20, "--hint-column", "route", "--report", tmp_path / "r.html"
    advice = cli.json("advise", *flags)
    toll, start = advice["toll"], advice["thresholds"]["a"]
    replayed = cli.json("replay", *flags[:-2], "--admission", "toll", "--threshold", start)
    assert advice["cost"] - toll["saving"] == pytest.approx(replayed["cost"])
    assert toll["loss"] < advice["loss"] and toll["lost_work"] > toll["best_lost_work"]
    large, small = (each["refused"] / each["offered"] for each in toll["hints"])
    assert large > 5 * small
    assert "With --admission toll it would cost" in cli.text("advise", *flags)
    assert "<td>&lt;large&gt;</td>" in (tmp_path / "r.html").read_text()
