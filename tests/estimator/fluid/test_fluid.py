"""The exact flow models: against finite differences, a time-stepped model, and small jobs."""

from collections import deque

import numpy as np
import pytest

from queuetune.estimator import FluidPath, simulate_fluid, simulate_linear, simulate_multiplicative
from tests.reference import Traffic
from tests.support import estimate, relative_error

STEP = 1e-7


def random_path(seed, classes, spells=40, silences=False):
    rng = np.random.default_rng(seed)
    inflow = rng.uniform(0.1, 2.2, (spells, classes)) / classes
    capacity = rng.uniform(0.7, 1.3, spells)
    if silences:
        inflow *= rng.random(inflow.shape) > 0.3
        capacity *= rng.random(spells) > 0.1
    return FluidPath.of(rng.exponential(8, spells), inflow, capacity), rng.uniform(1, 4, classes)


@pytest.mark.slow
@pytest.mark.parametrize("silences", [False, True])
@pytest.mark.parametrize("classes", [1, 2, 3, 5])
@pytest.mark.parametrize("seed", range(5))
def test_derivatives_equal_finite_differences(seed, classes, silences):
    path, thresholds = random_path(seed, classes, silences=silences)
    result = simulate_fluid(path, thresholds)
    assert result.loss_gradient.any()
    for j, step in enumerate(STEP * np.eye(classes)):
        up, down = simulate_fluid(path, thresholds + step), simulate_fluid(path, thresholds - step)
        workload, loss = (up.workload - down.workload) / 2 / STEP, (up.loss - down.loss) / 2 / STEP
        assert result.workload_gradient[:, j] == pytest.approx(workload, abs=1e-6)
        assert result.loss_gradient[:, j] == pytest.approx(loss, abs=1e-6)


def by_threshold(seed, at):
    result = simulate_fluid(random_path(seed, 2)[0], [at, 2.5])
    return result.workload, result.loss, result.workload_gradient[:, 0], result.loss_gradient[:, 0]


def by_gain(seed, at):
    result = simulate_multiplicative(random_path(seed, 1)[0], 4, at, 1.5)
    slopes = result.workload_gradient["gain"], result.loss_gradient["gain"]
    return result.workload, result.loss, *slopes


@pytest.mark.slow
@pytest.mark.parametrize(("simulate", "span"), [(by_threshold, (2, 3)), (by_gain, (0.6, 0.9))])
def test_the_derivatives_are_unbiased(simulate, span):
    """Their mean adds up to the change of the mean, over a span that reorders many events."""
    grid = np.linspace(*span, 21)
    means = np.mean([[simulate(seed, at) for at in grid] for seed in range(15)], axis=0)
    integral = np.trapezoid(means[:, 2:], grid, axis=0)
    assert integral == pytest.approx(means[-1, :2] - means[0, :2], rel=0.02)


def test_induced_events_form_chains():
    result = simulate_fluid(FluidPath.of([60], [[2.0, 0.5]], 1.0), [3, 50])
    assert result.events["full_start"] == 1
    assert result.longest_chain == result.events["induced"] > 3


def test_the_path_is_that_of_thin_slices_in_a_line():
    path, thresholds = random_path(1, 2, spells=12)
    content, line, workload, loss = np.zeros(2), deque(), 0, 0
    for seconds, inflow, capacity in zip(path.spells, path.inflow, path.capacity, strict=True):
        slices = int(seconds * 300) + 1
        for dt in [seconds / slices] * slices:
            line.append(np.minimum(inflow * dt, thresholds - content))
            content, loss, work = content + line[-1], loss + inflow * dt - line[-1], capacity * dt
            while line and work > 1e-15:
                served = line[0] * min(work / max(line[0].sum(), 1e-300), 1)
                content, work, line[0] = content - served, work - served.sum(), line[0] - served
                if line[0].sum() < 1e-15:
                    line.popleft()
            workload += content * dt
    result = simulate_fluid(path, thresholds)
    assert result.workload == pytest.approx(workload / path.spells.sum(), rel=0.01)
    assert result.loss == pytest.approx(loss / path.spells.sum(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["discrete", "fluid"])
def test_the_streaming_estimator_approaches_it_as_jobs_get_small(model):
    path, thresholds = random_path(3, 2, spells=200)
    path, thresholds = FluidPath.of(path.spells, path.inflow, 1.0), thresholds.round()
    exact, errors = simulate_fluid(path, thresholds), []
    edges = np.concatenate([[0], path.spells.cumsum()])
    volumes = np.vstack([[0, 0], (path.inflow * path.spells[:, None]).cumsum(axis=0)]).T
    for size in (1, 0.1, 0.005):
        times = [np.interp(np.arange(size, each[-1], size), each, edges) for each in volumes]
        time, klass = np.concatenate(times), np.repeat([0, 1], [len(each) for each in times])
        traffic = Traffic(np.sort(time), klass[time.argsort()], np.full(len(time), size))
        ours = estimate(traffic, np.rint(thresholds / size).astype(int), model=model) / edges[-1]
        workload = relative_error(ours[0], exact.workload_gradient)
        errors.append(max(workload, relative_error(ours[1], exact.loss_gradient)))
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < 0.03, errors


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("simulate", "values"),
    [
        (simulate_multiplicative, {"threshold": 4.0, "gain": 0.7, "level": 1.5}),
        (simulate_linear, {"threshold": 4.0, "rate": 0.1}),
    ],
)
def test_feedback_derivatives_equal_finite_differences(seed, simulate, values):
    path, _ = random_path(seed, 1, spells=100)
    result = simulate(path, **values)
    assert min(result.loss, result.throttled) > 0
    for name in result.workload_gradient:
        up, down = (simulate(path, **values | {name: values[name] + s}) for s in (STEP, -STEP))
        for measure in ("workload", "loss", "throttled"):
            difference = (getattr(up, measure) - getattr(down, measure)) / 2 / STEP
            assert getattr(result, f"{measure}_gradient")[name] == pytest.approx(
                difference, abs=1e-6
            )


def test_feedback_paths_by_hand():
    # Up at 3 to the level 3 (1 s), at 1 to the threshold 5 (2 s), and full for 7 s.
    result = simulate_multiplicative(FluidPath.of([10], [4], 1), threshold=5, gain=0.5, level=3)
    assert (result.workload, result.loss, result.throttled) == pytest.approx((4.45, 0.7, 1.8))
    # Full at once, for 2 s; then the perturbation decays as exp(-t / 2) for 3 s.
    result = simulate_linear(FluidPath.of([2, 3], [1e9, 1], 1), threshold=5, rate=0.5)
    assert result.workload_gradient["threshold"] * 5 == pytest.approx(2 + 2 * (1 - np.exp(-1.5)))


def test_bad_rates_are_refused():
    with pytest.raises(ValueError, match="not negative"):
        FluidPath.of([1], [-1], 1)
    with pytest.raises(ValueError, match="2 thresholds"):
        simulate_fluid(FluidPath.of([1], [[1, 1]], 1), [3])
