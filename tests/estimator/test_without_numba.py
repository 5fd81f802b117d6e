"""The way from events to a decision needs no compiler."""

import json
import subprocess
import sys

import pytest

from tests.conftest import ROOT

PROGRAM = """
import json, sys
if sys.argv[1] == "plain":
    sys.modules["numba"] = None
from tests.scenarios import Scenario, plant

queue = plant(4, retry=0.2, leaks=(1,), speed={8: 0, 11: 1})
scenario = Scenario(queue, 100, seconds=14, routes={})
driver = scenario.tuned("ids", **json.loads(sys.argv[2]))[1]
assert (sys.modules["numba"] is None) == (sys.argv[1] == "plain")
controller = driver.controller
print(json.dumps([driver.reasons, controller.thresholds, controller.findings.servers]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"admission": "toll"}, {"shadow": True}], ids=str)
def test_the_decisions_are_the_same(settings):
    def decisions(how):
        command = sys.executable, "-W", "error", "-c", PROGRAM, how, json.dumps(settings)
        return json.loads(subprocess.check_output(command, cwd=ROOT))

    compiled = decisions("compiled")
    if "admission" in settings:  # The limit is then only a cap, which follows the toll.
        assert any("follows the toll" in reason for reason in compiled[0])
    else:
        assert compiled[1]["a"] < 100
    assert decisions("plain") == compiled
