"""The decision that docs/theory/method.md works through, with each number that the page gives."""

import numpy as np

from queuetune.estimator import Batch, Controller, Settings
from queuetune.estimator.tuning.steps.auto_step import AutoStep
from queuetune.estimator.tuning.steps.step import Signal
from tests.conftest import ROOT

PRICE, LIMIT, SECONDS = 2.0, 4, 10


def events(limit, seconds=SECONDS):
    """Every 2 s, eight jobs come 5 ms apart to one server, which needs 0.1 s for each."""
    rows = []
    for start in range(0, seconds, 2):
        for job in range(8):
            rows.append((start + 0.005 * job, "arrival" if job < limit else "drop", "web"))
            if job < limit:
                rows.append((start + 0.1 * (job + 1), "departure", "web"))
    return sorted(rows)


def true_cost(limit):
    signs = {"arrival": -1, "departure": 1, "drop": 0}
    return sum(signs[event] * time + PRICE * (event == "drop") for time, event, _ in events(limit))


def test_the_page_has_the_numbers_of_the_run():
    settings = Settings(threshold=LIMIT, drop_cost=PRICE, servers=1, window=f"{SECONDS}s")
    (report,) = Controller(settings).feed(Batch.from_rows(events(LIMIT, SECONDS + 2)))
    saved = -report.window.loss_gradient.item() * SECONDS
    added = report.window.workload_gradient.item() * SECONDS
    signal = Signal(*np.array([[saved * PRICE], [added], [PRICE], [LIMIT + 0.5]]), SECONDS)
    target = AutoStep().propose(np.array([float(LIMIT)]), signal).item()

    assert abs(report.gradient.item() * SECONDS - (true_cost(5) - true_cost(4))) < 0.01
    page = " ".join((ROOT / "docs/theory/method.md").read_text().split())
    for words in (
        f"cost {report.cost.item() * SECONDS:.0f} s",
        f"saved {saved:.0f} rejections",
        f"added {added:.1f} s of latency",
        f"gradient is {report.gradient.item():.2f}",
        f"4 * (1 + {saved:.0f}) / (1 + {added / PRICE:.1f} * 4 / 4.5) = {target:.1f}",
        report.decision.reason,
        f"cost {true_cost(report.decision.thresholds['web']):.0f} s",
    ):
        assert words in page
