"""After installing, the kernels take some twenty seconds to compile. No command waits for that.

Another process compiles them into numba's cache, and goes on if the command ends first. Until it
is done they run as plain Python.
"""

import os
import subprocess
import sys
import threading
from pathlib import Path

from queuetune.estimator import control_loop
from queuetune.estimator.core import jit

_LAST = jit.compiled(control_loop.last_kernel)

# One at a time, and those that wait have loaded nothing yet.
_COMPILER = """
import fcntl, sys
fcntl.flock(lock := open(sys.argv[1], "w"), fcntl.LOCK_EX)
from queuetune.estimator.control_loop import compile_kernels
compile_kernels()
"""


def compile_in_background() -> None:
    """Nothing happens if the kernels are cached, or cannot be."""
    if _LAST is None or sys.platform == "win32":
        return
    folder, changed = Path(_LAST.stats.cache_path), Path(control_loop.__file__).stat().st_mtime
    if any(each.stat().st_mtime >= changed for each in folder.glob("*last_kernel*.nbc")):
        return
    compiler = subprocess.Popen(
        [sys.executable, "-P", "-c", _COMPILER, folder / "compiling.lock"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    jit.compiling_elsewhere.set()

    def switch_when_done() -> None:
        compiler.wait()  # Had it failed, the kernels would now be compiled here.
        jit.compiling_elsewhere.clear()

    threading.Thread(target=switch_when_done, name="compiler", daemon=True).start()
