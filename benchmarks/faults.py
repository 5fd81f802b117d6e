"""What kills and a bad line cost."""

import tempfile
from pathlib import Path

from queuetune.service.logs import configure_logs
from tests.faults import cost_over_a_bad_line, cost_under_kills

KILLS, SECONDS = 20, 100


def killed(victims):
    with tempfile.TemporaryDirectory() as folder:
        return cost_under_kills(Path(folder), victims, SECONDS)


def faults_table():
    yield ["Fault", "Cost"]
    ratio = killed(["service", "broker"] * KILLS) / killed([])
    yield [f"The service and the broker killed {KILLS} times each in {SECONDS} s", f"{ratio:.3f}"]
    configure_logs("error")
    for jobs in (5, 50, 250):
        ratios = [
            cost_over_a_bad_line(n, 0.01, jobs) / cost_over_a_bad_line(n, 0, jobs) for n in range(3)
        ]
        name = f"Batches of {jobs} jobs: 1% lost, 1% doubled and 1% swapped; the worst of 3 seeds"
        yield [name, f"{max(ratios):.3f}"]


TABLES = {"faults": faults_table}
