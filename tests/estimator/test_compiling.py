"""A service compiles its kernels at the start, so that no message waits for the compiler."""

import subprocess
import sys

import pytest

from tests.conftest import ROOT

PROGRAM = """
import sys
from queuetune.estimator.control_loop import compile_kernels, last_kernel
from queuetune.estimator.core import jit
from tests.scenarios import Scenario, plant

def compiled():
    modules = [each for name, each in sys.modules.items() if name.startswith("queuetune.estimator")]
    kernels = [each for module in modules for each in vars(module).values() if callable(each)]
    return {
        (each.__module__, each.__name__, len(jit.compiled(each).signatures))
        for each in kernels
        if getattr(each, "__code__", None) is last_kernel.__code__
    }

compile_kernels()
before = compiled()
queue = plant(4, retry=0.2, leaks=(1,), speed={8: 0, 11: 1})
Scenario(queue, 100, seconds=40).tuned("ids")
assert len(before) > 10
print(sorted(compiled() - before))
"""


@pytest.mark.slow
def test_a_live_queue_needs_no_kernel_that_was_not_compiled_at_the_start():
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=ROOT, text=True) == "[]\n"


BESIDE_A_GATE = """
import sys
from queuetune.estimator import Batch, local
from queuetune.estimator.core import jit

tuner, times = local.LocalTuner({}), [n / 10 for n in range(600)]
tuner.feed({"source": "s", "seq": 0, "time": times, "event": ["arrival", "departure"] * 300})
tuner.samples("q", 0.0), tuner.alarms, tuner.max_waits, tuner.shadow_advice
assert "numba" not in sys.modules

from queuetune.estimator import Controller, Settings
from queuetune.estimator.ipa.events.scan import scan
Controller(Settings()).feed(Batch.from_rows([(0, "arrival", "a"), (1, "departure", "a")]))
assert jit.compiled(scan).signatures
"""


@pytest.mark.slow
def test_a_gate_loads_no_compiler_and_the_library_beside_it_is_compiled():
    subprocess.run([sys.executable, "-c", BESIDE_A_GATE], cwd=ROOT, check=True)
