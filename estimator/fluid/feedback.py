"""The flow model of one class under feedback, simulated exactly, with its IPA derivatives."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.events import Floats
from .multiclass import FluidPath


@dataclass(frozen=True)
class FeedbackResult:
    """Means over the path. Each gradient has an entry for each parameter, by its name."""

    workload: float
    loss: float  # overflow at the threshold
    throttled: float
    workload_gradient: dict[str, float]
    loss_gradient: dict[str, float]
    throttled_gradient: dict[str, float]


def _result(path: FluidPath, sums: Floats, gradients: Floats, names: list[str]) -> FeedbackResult:
    workload, loss, throttled = (sums / path.spells.sum()).tolist()
    rows = (dict(zip(names, row, strict=True)) for row in (gradients / path.spells.sum()).tolist())
    return FeedbackResult(workload, loss, throttled, *rows)


def _spells(path: FluidPath) -> list[list[float]]:
    if path.inflow.shape[1] != 1:
        raise ValueError("the fluid model with feedback has one class")
    rows: list[list[float]] = np.column_stack([path.spells, path.inflow, path.capacity]).tolist()
    return rows


def simulate_multiplicative(
    path: FluidPath, threshold: float, gain: float, level: float
) -> FeedbackResult:
    """Above `level`, the inflow is multiplied by `gain`."""
    if not (0 < level < threshold and 0 < gain <= 1):
        raise ValueError("give 0 < level < threshold and 0 < gain <= 1")
    by_threshold, by_gain, by_level = np.eye(3)
    edges = {0.0: np.zeros(3), float(level): by_level, float(threshold): by_threshold}

    def rates(content: float, offered: float, capacity: float) -> tuple[Floats, Floats]:
        """The drift, overflow and throttling from this content on, and their slopes by the gain."""
        slowed = gain * offered - capacity
        if content == threshold and slowed > 0:
            return np.array([0, slowed, (1 - gain) * offered]), np.array([0, offered, -offered])
        if content > level or (content == level and slowed > 0):
            return np.array([slowed, 0, (1 - gain) * offered]), np.array([offered, 0, -offered])
        if content == level and offered > capacity:  # Too much below it, too little above it.
            return np.array([0, 0, offered - capacity]), np.zeros(3)
        drift = offered - capacity
        return np.array([drift if content > 0 else max(drift, 0), 0, 0]), np.zeros(3)

    # The content, the overflow and the throttled volume; and a row of derivatives for each.
    state, derivatives = np.zeros(3), np.zeros((3, 3))
    workload, workload_gradient = 0.0, np.zeros(3)
    for left, offered, capacity in _spells(path):
        while left > 0:
            rate, slope = rates(state[0], offered, capacity)
            ahead = [((edge - state[0]) / rate[0], edge) for edge in edges if rate[0]]
            wait, edge = min((each for each in ahead if each[0] > 0), default=(math.inf, 0.0))
            seconds = min(wait, left)
            workload += (state[0] + rate[0] * seconds / 2) * seconds
            workload_gradient += (derivatives[0] + slope[0] * by_gain * seconds / 2) * seconds
            state += rate * seconds
            derivatives += np.outer(slope, by_gain) * seconds
            left -= seconds
            if seconds == wait:
                state[0], moved = edge, (edges[edge] - derivatives[0]) / rate[0]
                derivatives += np.outer(rate - rates(edge, offered, capacity)[0], moved)
    state[0], derivatives[0] = workload, workload_gradient
    return _result(path, state, derivatives, ["threshold", "gain", "level"])


def simulate_linear(path: FluidPath, threshold: float, rate: float) -> FeedbackResult:
    """The inflow is lowered by `rate` times the content, so perturbations decay at that rate.

    A queue of jobs with `slope` s and arrival rate r corresponds to a rate of s * r.
    """
    if not (threshold > 0 and rate > 0):
        raise ValueError("give a threshold and a rate above zero")
    content = derivative = workload = workload_gradient = loss = loss_gradient = 0.0
    for left, offered, capacity in _spells(path):
        goal = (offered - capacity) / rate  # where the content heads, edges aside
        edge = min(max(goal, 0.0), threshold)
        wait = math.log((content - goal) / (edge - goal)) / rate if edge != goal else math.inf
        free = min(wait, left)
        gone = -math.expm1(-rate * free)
        workload += goal * free + (content - goal) * gone / rate
        workload_gradient += derivative * gone / rate
        content, derivative = content + (goal - content) * gone, derivative * (1 - gone)
        if wait > left:
            continue
        content, held = edge, left - wait
        if edge == threshold:
            workload += threshold * held
            workload_gradient += held
            loss += (goal - threshold) * rate * held
            loss_gradient -= 1 - derivative + rate * held
        derivative = float(edge == threshold)
    sums = np.array([workload, loss, rate * workload])
    gradients = np.array([[workload_gradient], [loss_gradient], [rate * workload_gradient]])
    return _result(path, sums, gradients, ["threshold"])
