"""A real app behind a database, quiet for a minute and then overloaded, as its clients saw it."""

import functools
import tempfile
from multiprocessing import Manager, Pool
from pathlib import Path

import numpy as np

from tests.web_apps import WebApp, answers_to, cost_of, spans_of

SLOTS, WORK, DROP_COST, TIMEOUT = 4, 0.1, 1.0, 5.0  # The database can serve 40 queries a second.
QUIET, SPIKE, AFTER = (60, 16, 1), (30, 80, 1), (10, 16, 1)  # seconds, and requests in each
SEED = 10
LIMITS = {1: (5, 7, 10), 3: (2, 3, 4)}  # by the number of processes
SERVERS = {
    "FastAPI, 1 process": (1, 0),
    "FastAPI, 3 processes": (3, 0),
    "Django, 4 sync workers": (4, 1),
    "Django, 4 threads": (1, 4),
}
TUNINGS = ("gate", "1s"), ("service", "1s")
CHART = Path(__file__).parent.parent / "docs" / "first-spike.svg"
AT_ONCE = 5  # apps, so that the machine has time to spare
MAX_LAG = WORK  # seconds, of 99% of the requests. With more, the machine is what is measured.

_UNLIMITED = WebApp(1, 0, "nobody", None, 10_000)
_FIXED = [WebApp(n, 0, "nobody", None, limit) for n, each in LIMITS.items() for limit in each]
_FIXED.append(_UNLIMITED)
_TUNED = [WebApp(*server, *tuning) for server in SERVERS.values() for tuning in TUNINGS]
_TUNED.append(WebApp(1, 0, "gate", None))


def _run(app, ready):
    """A fixed limit needs no quiet minute."""
    with tempfile.TemporaryDirectory() as name, app.running(Path(name), SLOTS) as (port, _):
        ready.wait(600)
        judged = spans_of(SEED, WORK, SPIKE, AFTER)
        is_fixed = app.tuned_by == "nobody"
        jobs = judged if is_fixed else spans_of(SEED - 1, WORK, QUIET, SPIKE, AFTER)
        return answers_to(port, jobs)[-len(judged) :]


@functools.cache
def all_answers():
    apps, answers = _TUNED + _FIXED, {}
    with Manager() as manager, Pool(AT_ONCE) as pool:
        for first in range(0, len(apps), AT_ONCE):
            group = apps[first : first + AT_ONCE]
            run = functools.partial(_run, ready=manager.Barrier(len(group)))
            answers.update(zip(group, pool.map(run, group, 1), strict=True))
            lag = max(np.quantile(answers[app].lag, 0.99) for app in group)
            if lag > MAX_LAG:
                raise SystemExit(f"the machine is too busy: requests were sent {lag:.2f} s late")
    return answers


def spike_table():
    yield ["App", "Limit", "Price", "Rejected", "p99", "Timed out", "Cost / best fixed"]
    answers = all_answers()
    costs = {app: cost_of(each, DROP_COST) for app, each in answers.items()}
    for name, (processes, threads) in SERVERS.items():
        peers = (app for app in _FIXED if app.processes == (1 if threads else processes))
        best = min(peers, key=costs.get)
        fixed = [_UNLIMITED] * (processes == 1) + [best]
        for app in fixed * (not threads) + [a for a in _TUNED if a[:2] == (processes, threads)]:
            names = {_UNLIMITED: "None", best: f"Best fixed: {app.limit}"}
            latencies = answers[app].seconds[answers[app].served]
            yield [
                name,
                names.get(app, f"By the {app.tuned_by}"),
                app.drop_cost or ("" if app in names else "Default"),
                f"{1 - answers[app].served.mean():.0%}",
                f"{np.quantile(latencies, 0.99):.2f} s",
                str((answers[app].seconds > TIMEOUT).sum()),
                f"{costs[app] / costs[best]:.2f}",
            ]
    draw(answers[_UNLIMITED], answers[WebApp(1, 0, "gate", "1s")])


def draw(unlimited, tuned):
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "spike"}):
        figure = Figure(figsize=(7.5, 3.6), layout="constrained")
        slow, served = figure.subplots(1, 2)
        runs = ("No limit", "#d9822b", unlimited), ("With queuetune", "#1f6fb2", tuned)
        for label, colour, answers in runs:
            second = (answers.sent - answers.sent[0]).astype(int)
            groups = [answers[second // 2 == n] for n in range(second.max() // 2 + 1)]
            middles = 2 * np.arange(len(groups)) + 1
            slowest = [each.seconds.max() for each in groups]
            in_time = [(each.served & (each.seconds <= TIMEOUT)).sum() / 2 for each in groups]
            slow.plot(middles, slowest, color=colour, label=label)
            served.plot(middles, in_time, color=colour)
        slow.set_title("Slowest answer, in seconds", loc="left", fontsize=10)
        served.set_title(f"Served within {TIMEOUT:g} s, per second", loc="left", fontsize=10)
        for axes in (slow, served):
            axes.axvspan(0, SPIKE[0], color="#000000", alpha=0.05, linewidth=0)
            axes.set(xlabel="Seconds since the spike (shaded) began", ylim=(0, None), xmargin=0)
            axes.spines[["top", "right"]].set_visible(False)
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
        figure.savefig(CHART, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))


TABLES = {"first-spike": spike_table}
