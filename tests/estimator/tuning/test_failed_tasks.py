import heapq
import random

import pytest

from queuetune.estimator.local import LocalTuner


def limits_of_a_job_queue(failing):
    """Four workers at load 0.85, and then overloaded. The same tasks come however many fail."""
    rng, fate, tuner = random.Random(1), random.Random(2), LocalTuner({"drop_cost": "2s"})
    now, free_at, inside, rows, limits, seq = 0.0, [0.0] * 4, [], [], [100], 0
    for task in range(3000):
        now, seconds = now + rng.expovariate(34 if task < 2500 else 70), rng.expovariate(10)
        while inside and inside[0][0] < now:
            left, other = heapq.heappop(inside)
            rows.append((left, "departure", other, fate.random() < failing))
        if is_admitted := len(inside) < limits[-1]:
            heapq.heapreplace(free_at, left := max(free_at[0], now) + seconds)
            heapq.heappush(inside, (left, task))
        rows.append((now, "arrival" if is_admitted else "drop", task, False))
        if task % 8 == 0:
            columns = zip(("time", "event", "id", "failed"), zip(*rows, strict=True), strict=True)
            message = {"source": "a", "seq": seq, "servers": 4, "patient": True}
            message |= {"thresholds": {"default": limits[-1]}}
            commands = tuner.feed(message | {name: list(each) for name, each in columns})
            limits += [each["thresholds"]["default"] for each in commands]
            seq, rows = seq + len(rows), []
    return limits


@pytest.mark.parametrize("failing", [0.3, 0.9])
def test_tasks_that_fail_at_random_do_not_lower_a_job_queues_limit(failing):
    assert limits_of_a_job_queue(failing) == limits_of_a_job_queue(0) != [100]
