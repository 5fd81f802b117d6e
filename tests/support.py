"""Carries the reference simulator's traffic into the product."""

import json
from dataclasses import replace

import numpy as np

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import EVENT_NAMES, Jobs
from queuetune.estimator.core.hints import Hints
from queuetune.estimator.simulation.closed_loop import ClosedLoop, run_loop
from queuetune.service.live import cache


def restarted(controller):
    return cache.loads(cache.dumps(controller))


def batch_of(traffic, thresholds):
    return Batch(*traffic.events(thresholds), traffic.names)


def jobs_of(traffic):
    patience = traffic.patience if np.isfinite(traffic.patience).any() else None
    columns = traffic.time, traffic.service, traffic.klass.astype(np.int32)
    return Jobs(*columns, traffic.names, patience=patience)


def message_of(batch, **more):
    return {
        "time": batch.time.tolist(),
        "event": [EVENT_NAMES[code] for code in batch.event],
        "class": [batch.classes[index] for index in batch.class_index],
        **more,
    }


def csv_of(traffic, origin=0):
    rows = zip(traffic.time.round(5), traffic.klass, traffic.service.round(5), strict=True)
    lines = [f"{origin + time:.5f},{traffic.names[klass]},{size}\n" for time, klass, size in rows]
    return "time,class,size\n" + "".join(lines)


def watch(batch, **settings):
    """The controller after the batch, and the batch as one window."""
    controller = ControlLoop(Settings(**{"window": 10**9, "servers": 1} | settings))
    controller.feed(batch)
    return controller, controller.flush().window


def estimate(traffic, thresholds, **settings):
    """[measure, class, threshold], as Traffic.differences gives it."""
    _, window = watch(batch_of(traffic, thresholds), servers=traffic.servers, **settings)
    order = np.argsort(window.classes)
    return window.derivatives[:3, order][:, :, order]


def tune(traffic, service_rate=1.0, **settings):
    controller = ControlLoop(Settings(servers=traffic.servers, **settings))
    return list(run_loop(controller, [jobs_of(traffic)], service_rate))


def decisions_of(reports):
    return [report.decision for report in reports if report.decision]


def cost_of(reports):
    return sum(report.cost.sum() * report.window.duration for report in reports)


def relative_error(estimated, true):
    return np.linalg.norm(estimated - true) / np.linalg.norm(true)


def real_case(traces, name):
    """The first case of this trace."""
    cases = json.loads((traces / "cases.json").read_text())
    return next(case for case in cases if case["trace"] == name)


def hinted(traffic, how, seed=1):
    """The jobs with hints that are `exact`, `noisy`, `labels` or `unrelated`."""
    rng, size = np.random.default_rng(seed), 731 * traffic.service
    noisy = size * rng.lognormal(0, 0.5, len(size))
    octaves = np.floor(np.log2(noisy + 1e-9)).astype(int)
    hints = {"exact": size, "noisy": noisy, "unrelated": rng.permutation(size)}
    hints["labels"] = [f"k{octave * 7919 % 101}" for octave in octaves] if how == "labels" else None
    return replace(jobs_of(traffic), hint=Hints.of(hints[how]))


def tolled(jobs, **settings):
    """The reports, the controller and the queue."""
    loop = ClosedLoop(ControlLoop(Settings(**{"admission": "toll"} | settings)))
    return list(loop.run([jobs])), loop.controller, loop.queue
