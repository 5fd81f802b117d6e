"""The same jobs under many fixed thresholds, and the search for the best ones."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..core.cost import PriceList, default_drop_cost
from ..core.events import Floats, Jobs
from ..core.settings import Settings, of_classes
from ..core.state import Records
from ..tuning.methods.goals import MAX_OVERDUE_SHARE
from ..tuning.methods.shared_total import project, whole_places
from .queue import SimulatedQueue

SPARSE_STEP_FACTOR = 1.25  # between thresholds, where not every one is tried
MAX_DENSE_JOBS = 2 * 10**8  # simulated jobs for the dense part of one curve
MAX_DENSE_POINTS = 1000  # thresholds in it
SMOOTHING_WIDTH = 0.2  # the width over which costs are smoothed, in the logarithm of the threshold

Combination = tuple[int, ...]


@dataclass(frozen=True)
class Point:
    thresholds: Combination
    outcome: Records
    holding: float  # the two parts of the cost
    refusing: float
    p99_waits: tuple[float, ...]  # of each class, and last of all together
    median_wait: float

    @property
    def cost(self) -> float:
        return self.holding + self.refusing

    def cost_at(self, factor: float) -> float:
        """The cost, had the drop costs been so many times as high."""
        return self.holding + factor * self.refusing

    def mean_wait(self, classes: slice = slice(None)) -> float:
        part = self.outcome[classes]
        return float(part["job_seconds"].sum() / max(part["admitted"].sum(), 1))

    def loss(self, classes: slice = slice(None)) -> float:
        part = self.outcome[classes]
        return float((part["dropped"] + part["throttled"]).sum() / (part["offered"].sum() or 1))


def _smoothed(x: Floats, y: Floats) -> Floats:
    """Smooth by a straight line through each point's neighbours, which also suits the ends."""
    apart = x - x[:, None]
    weights = np.exp(-0.5 * (apart / SMOOTHING_WIDTH) ** 2)
    weights /= weights.sum(1, keepdims=True)
    middle = (weights * apart).sum(1)
    centred = apart - middle[:, None]
    slope = (weights * centred) @ y / np.maximum((weights * centred**2).sum(1), 1e-12)
    fitted: Floats = weights @ y - slope * middle
    return fitted


def _smoothed_bottom(curve: list[Point], thresholds: list[int], factor: float = 1.0) -> Point:
    costs = np.array([point.cost_at(factor) for point in curve])
    return curve[np.argmin(_smoothed(np.log1p(thresholds), costs))]


class Sweep:
    """`jobs` gives the same chunks at each call; the last of them names all `classes`."""

    def __init__(
        self,
        settings: Settings,
        classes: tuple[str, ...],
        jobs: Callable[[], Iterable[Jobs]],
        service_rate: float,
        patient: bool = False,
    ) -> None:
        self.settings, self.classes, self.patient = settings, classes, patient
        self.points: dict[Combination, Point] = {}
        self._jobs, self.service_rate = jobs, service_rate
        count = work = size = 0.0
        for chunk in jobs():
            count, size = count + len(chunk), size + chunk.size.sum()
            work += (chunk.size if chunk.work is None else chunk.work).sum()
        self.work = float(work / service_rate)
        self.service_time = self.work / max(count, 1)
        self.default_drop_cost = default_drop_cost(settings, self.service_time, patient)
        self.price_list = PriceList(settings, classes)
        self._dense = int(
            min(max(MAX_DENSE_JOBS / max(count, 1) / len(classes), 12), MAX_DENSE_POINTS)
        )
        unit = size / max(count, 1) if settings.unit == "size" else 1
        self._busy = int(((settings.servers or 1) - 1) * unit) + 1  # A goal never cuts below this.
        # With sizes, thresholds much closer than a job's size are all the same.
        self._grain = max(int(unit / 4), 1)

    def _bounds(self, name: str) -> tuple[int, int]:
        low, high = self.settings.bounds(name)
        return (
            min(max(low, self._busy), high) if self.settings.has_goal and self._busy > 1 else low
        ), high

    def at(self, thresholds: Combination) -> Point:
        if thresholds not in self.points:
            table = dict(zip(self.classes, thresholds, strict=True))
            settings = self.settings.model_copy(update={"threshold": table})
            queue = SimulatedQueue(settings, self.service_rate, bins=True)
            for chunk in self._jobs():
                queue.run(chunk)
            queue.run_until(np.inf)
            self.points[thresholds] = self.point_of(thresholds, queue)
        return self.points[thresholds]

    def point_of(self, thresholds: Combination, queue: SimulatedQueue) -> Point:
        """The queue has had all jobs, and has counted their waits in bins."""
        prices = self.price_list.at(self.default_drop_cost, np.array(thresholds, np.float64))
        holding = float(prices.holding_cost_of(queue.outcome).sum())
        refusing = float(prices.cost_of(queue.outcome).sum()) - holding
        parts = [*(slice(i, i + 1) for i in range(len(thresholds))), slice(None)]
        waits = tuple(queue.wait_quantile(0.99, part) for part in parts)
        return Point(
            thresholds,
            queue.outcome,
            holding,
            refusing,
            waits,
            queue.wait_quantile(0.5, slice(None)),
        )

    def miss(self, point: Point) -> float:
        """By how much the point breaks the goal, as a part of the limit."""
        if self.settings.max_wait:
            return max(point.mean_wait() / self.settings.max_wait - 1, 0.0)
        if self.settings.max_p99:
            admitted = (point.outcome["offered"] - point.outcome["dropped"]).sum()
            return max(
                float(point.outcome["overdue"].sum() / (MAX_OVERDUE_SHARE * admitted or 1)) - 1, 0.0
            )
        limits = of_classes(self.settings.max_loss, self.classes, 1.0)
        losses: Floats = point.outcome["dropped"] / np.maximum(point.outcome["offered"], 1e-300)
        return float(np.maximum(losses / limits - 1, 0).sum())

    def _rank(self, point: Point) -> tuple[float, float, int]:
        aim = point.holding if self.settings.max_loss else point.cost
        if self.settings.max_wait or self.settings.max_p99:
            aim = point.refusing
        return self.miss(point), aim, sum(point.thresholds)

    @property
    def best_so_far(self) -> Point:
        return min(self.points.values(), key=self._rank)

    def best(self) -> Point:
        """Rings searches along each class, and along all together, until none improves."""
        best = min(self._diagonal(), key=self._rank)
        for dense in (False, True):
            previous = None
            while best is not previous:
                previous = best
                for j in range(len(self.classes)):
                    best = min([best, *self.curve(best, j, dense)], key=self._rank)
                best = min([best, *self._neighbours(best)], key=self._rank)
        return best

    def steadiest(self, best: Point) -> Point:
        """The bottom of the smoothed curves, for jobs whose times are partly made up.

        Which jobs a threshold happens to reject makes a short trace's curve jagged, and the
        deepest dip is then luck that the real jobs did not have.
        """
        if self.settings.has_goal or self.settings.total:
            return best
        for j in np.flatnonzero(best.outcome["dropped"]).tolist():
            curve = self.curve(best, j)
            best = _smoothed_bottom(curve, [point.thresholds[j] for point in curve])
        return best

    def drop_costs(self, factor: float = 1.0) -> dict[str, float]:
        prices = self.price_list.at(self.default_drop_cost, np.ones(len(self.classes)))
        return dict(zip(self.classes, (prices.drop / prices.weight * factor).tolist(), strict=True))

    def by_price(self, factors: Iterable[float]) -> Iterator[tuple[dict[str, float], Point]]:
        """The best of the points tried, had the drop costs been so many times as high."""
        points = list(self.points.values())
        for factor in factors:
            yield self.drop_costs(factor), points[np.argmin([p.cost_at(factor) for p in points])]

    def steadiest_equal(self, factor: float) -> Point:
        """Like `steadiest`, for one threshold for all, at drop costs so many times as high."""
        curve = list(self._diagonal())
        return _smoothed_bottom(curve, [max(point.thresholds) for point in curve], factor)

    def _diagonal(self) -> Iterator[Point]:
        highest = max(self._bounds(name)[1] for name in self.classes)
        for value in self._ladder(1, highest):
            yield (point := self.at(self._allowed([value] * len(self.classes))))
            below_max = [value < self._bounds(name)[1] for name in self.classes]
            if self.settings.total or not point.outcome["dropped"][below_max].any():
                return

    def _ladder(self, low: int, high: int) -> Iterator[int]:
        while low < high:
            yield low
            low = max(low + self._grain, int(low * SPARSE_STEP_FACTOR))
        yield high

    def curve(self, around: Point, j: int, dense: bool = True) -> list[Point]:
        """Class j's threshold from its minimum until it drops nothing; the others stay.

        If `dense`, every threshold near the given one is among them, as far as the budget goes.
        """
        low, high = self._bounds(self.classes[j])
        high = min(high, self.settings.total or high)

        def at(value: int) -> Point:
            values = [*around.thresholds[:j], value, *around.thresholds[j + 1 :]]
            return self.at(self._allowed(values, keep=j))

        points = {around.thresholds: around}
        for value in self._ladder(low, high):
            point = points[at(value).thresholds] = at(value)
            if not point.outcome["dropped"][j]:
                high = value
                break
        if dense:
            first = max(low, around.thresholds[j] - self._dense // 2 * self._grain)
            last = min(high, first + self._dense * self._grain, 4 * around.thresholds[j] + 100)
            for value in range(first, last + 1, self._grain):
                points[at(value).thresholds] = at(value)
        return sorted(points.values(), key=lambda point: point.thresholds[j])

    def _neighbours(self, point: Point) -> Iterator[Point]:
        """Moves of two thresholds at once, which a valley or a goal's edge may need."""
        pairs = itertools.islice(itertools.combinations(range(len(self.classes)), 2), 30)
        for (i, j), part in itertools.product(pairs, (0.05, 0.2)):
            for signs in itertools.product((-1, 1), repeat=2):
                values = list(point.thresholds)
                for k, sign in zip((i, j), signs, strict=True):
                    values[k] += sign * max(int(part * values[k]), self._grain)
                yield self.at(self._allowed(values))

    def _allowed(self, values: list[int], keep: int | None = None) -> Combination:
        """Within the bounds and at the total, if need be at the expense of all but `keep`."""
        low, high = np.array([self._bounds(name) for name in self.classes], np.float64).T
        result = np.clip(values, low, high)
        if total := self.settings.total:
            if keep is not None and len(values) > 1:
                result -= (
                    (result.sum() - total) / (len(values) - 1) * (np.arange(len(values)) != keep)
                )
            result = whole_places(project(result, low, high, total), total)
        return tuple(map(int, result))
