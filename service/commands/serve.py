"""`queuetune serve`."""

import argparse
import asyncio
import contextlib
import gc
import signal
import sys

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.protocol.messages import compile_decoder
from queuetune.estimator.controller import compile_kernels
from queuetune.service.config import load_config
from queuetune.service.logs import configure_logs, log
from queuetune.service.serving.runtime import running


def run(args: argparse.Namespace) -> None:
    configure_logs(load_config(args).service.log_level)
    compile_kernels()
    compile_decoder()
    gc.freeze()  # Or each full collection would walk the compiler, and delay a command for long.
    asyncio.run(_serve(args))
    log.info("stopped")


async def _serve(args: argparse.Namespace) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    if sys.platform != "win32":  # There, Ctrl-C cancels us.
        loop.add_signal_handler(signal.SIGINT, stop.set)
        loop.add_signal_handler(signal.SIGTERM, stop.set)
    async with running(lambda: load_config(args)) as service:

        def reload() -> None:
            with contextlib.suppress(InputError):  # It has been logged.
                service.reload()

        if sys.platform != "win32":
            loop.add_signal_handler(signal.SIGHUP, reload)
        await stop.wait()
