"""The cache takes whatever the estimator's classes hold, and a hostile one runs nothing."""

import pickle
import zlib
from collections import Counter, defaultdict, deque

import numpy as np
import pytest

from queuetune.estimator import Decision, Event, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.state import QUEUE
from queuetune.estimator.what_if.verdict import Verdict
from queuetune.service.live import cache
from queuetune.service.live.checkpoint import pack, unpack
from tests.service.live.test_checkpoint import stored, without_cache

LOOP = ControlLoop.__module__


@pytest.mark.parametrize(
    "value",
    [
        Decision(1.0, 2, {"a": 3}, "a frozen dataclass with slots"),
        Verdict(1.0, 2.0),
        Settings(drop_cost=2),
        Event.DROP,
        deque([1, 2], maxlen=3),
        Counter("aab"),
        defaultdict(list, a=[1]),
        ({1}, frozenset("a"), None, b"a", -np.inf),
        (np.float32(0.5), np.int64(0), np.True_),
        np.arange(12.0).reshape(3, 4).T[::2],
        np.array(["a", "bc"]),
        np.zeros((0, 3)),
        np.ones(2, QUEUE),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_comes_back_as_it_was(value):
    assert repr(cache.loads(cache.dumps(value))) == repr(value)


def test_an_array_that_two_objects_share_is_still_shared_and_can_be_written():
    first, second = cache.loads(cache.dumps([np.zeros(3)] * 2))
    first += 1
    assert second.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "value", [lambda: 1, ControlLoop, np.array([None]), pytest.approx(1)], ids=type
)
def test_what_could_not_be_read_back_is_not_written(value):
    with pytest.raises(cache.NoCache):
        cache.dumps(value)


def call(module, name, *arguments):
    """A pickle that calls whatever has this name."""
    named = (pickle.dumps(each, 3)[2:-1] for each in (module, name))
    return b"\x80\x04" + b"".join(named) + b"\x93" + pickle.dumps(arguments, 3)[2:-1] + b"R."


def test_a_hostile_cache_runs_nothing_and_the_record_is_used(tmp_path):
    before, target = stored({}), str(tmp_path / "made")
    hostile = call("os", "mkdir", target)
    queue = unpack("q", without_cache(pack(before)) + zlib.compress(cache.CODE_DIGEST + hostile))
    assert (list(tmp_path.iterdir()), queue.command) == ([], before.command)
    pickle.loads(hostile)  # An ordinary reader does run it.
    assert [each.name for each in tmp_path.iterdir()] == ["made"]


@pytest.mark.parametrize(
    "hostile",
    [
        ("builtins", "eval", "1"),
        ("builtins", "getattr", "", "upper"),
        (LOOP, "_summed", [{}]),
        (LOOP, "np.zeros", 1),
        ("queuetune.estimator.what_if.verdict", "Verdict"),
        ("numpy", "ndarray", (1,)),
        (cache.__name__, "_our_class", LOOP, "ControlLoop"),
        (cache.__name__, "_instance", "argparse", "Namespace"),
        (cache.__name__, "_instance", LOOP, "np.ndarray", (1,)),
        (cache.__name__, "_instance", "queuetune.estimator.what_if.alarm", "deque"),
        (cache.__name__, "_instance", "queuetune.service.live.queue", "LiveQueue"),
        (cache.__name__, "_array", '"|O"', (1,), b"\1" * 8),
        (cache.__name__, "_array", '[["a","|O"]]', (1,), b"\1" * 8),
    ],
    ids=str,
)
def test_a_cache_reaches_no_function_no_foreign_class_and_no_address(hostile):
    assert pickle.loads(call("builtins", "int", "7")) == 7
    with pytest.raises(cache.NoCache):
        cache.loads(cache.CODE_DIGEST + call(*hostile))
