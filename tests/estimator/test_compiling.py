"""A service compiles its kernels at the start, so that no message waits for the compiler."""

import subprocess
import sys

import pytest

from tests.conftest import ROOT

PROGRAM = """
import sys
from queuetune.estimator.control_loop import compile_kernels
from tests.scenarios import Scenario, plant

def compiled():
    modules = [each for name, each in sys.modules.items() if name.startswith("queuetune.estimator")]
    kernels = [each for module in modules for each in vars(module).values() if callable(each)]
    return {
        (each.__module__, each.__name__, len(each.compiled.signatures))
        for each in kernels
        if hasattr(each, "compiled")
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
