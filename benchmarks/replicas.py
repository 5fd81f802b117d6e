"""What a message costs among few replicas and among many, and how long one holds up the service."""

import gc
import json
import time

import numpy as np

from queuetune.estimator import Settings
from queuetune.estimator.control_loop import compile_kernels
from queuetune.service.logs import configure_logs
from tests.faults import Live

FEW, MANY = 50, 1000
RATE, WORK, SECONDS = 2.0, 0.2, 30  # of each replica's jobs; the first third is not measured


def _messages(replicas, seed):
    """Each event in a message of its own, as a gate sends at this rate. With their times."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(replicas):
        came = rng.exponential(1 / RATE, int(2 * RATE * SECONDS)).cumsum()
        times, content = np.r_[came, came + rng.exponential(WORK, len(came))], 0
        for seq, index in enumerate(times.argsort().tolist()):
            event = "arrival" if index < len(came) else "departure"
            content += 1 if event == "arrival" else -1
            message = {"source": f"r{number}", "replica": f"r{number}", "seq": seq}
            message |= {"time": [times[index]], "event": [event], "id": [index % len(came)]}
            message |= {"content": {"default": content}, "thresholds": {"default": 100}}
            rows.append((times[index], json.dumps(message).encode()))
    return sorted(row for row in rows if row[0] < SECONDS)


def _seconds(live, messages):
    """That each took."""
    taken = []
    for now, payload in messages:
        began = time.perf_counter()
        live.intake.on_events("q", payload, now)
        taken.append(time.perf_counter() - began)
        live.gradients.clear()
    assert not live.intake.rejected
    return np.array(taken)


def _run(replicas, seed):
    live, messages = Live(Settings(drop_cost=1)), _messages(replicas, seed)
    gc.freeze()  # The messages are not the service's to walk through.
    steady = _seconds(live, messages[: -len(messages) // 4])[len(messages) // 3 :]
    gone, rest = {f"r{n}" for n in range(replicas // 2)}, messages[-len(messages) // 4 :]
    farewells = [json.dumps({"source": name, "replica": name, "last": True}) for name in gone]
    rest = [(rest[0][0], each.encode()) for each in farewells] + [
        row for row in rest if json.loads(row[1])["replica"] not in gone
    ]
    leaving = _seconds(live, rest)
    assert live.queues["q"].controller.replicas == replicas - len(gone)
    return 1e6 * steady.mean(), 1e3 * steady.max(), 1e3 * leaving.max()


def replicas_table():
    longest = "Longest message, ms", "The same, as half of them leave"
    yield ["Replicas", "Microseconds a message", f"Times that among {FEW}", *longest]
    configure_logs("error")
    compile_kernels()
    few = np.median([_run(FEW, seed) for seed in range(5)], axis=0)
    for count, (mean, steady, leaving) in {FEW: few, MANY: _run(MANY, 0)}.items():
        yield [
            f"{count:,}",
            f"{mean:.0f}",
            f"{mean / few[0]:.2f}",
            f"{steady:.0f}",
            f"{leaving:.0f}",
        ]


TABLES = {"speed-replicas": replicas_table}
