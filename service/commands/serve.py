"""`queuetune serve`."""

import argparse
import asyncio
import contextlib
import gc
import signal

from queuetune.estimator.controller import compile_kernels
from queuetune.service.config import Config, load_config
from queuetune.service.logs import configure_logs, log
from queuetune.service.runtime import running


def run(args: argparse.Namespace) -> None:
    config = load_config(args)
    configure_logs(config.service.log_level)
    compile_kernels()
    gc.freeze()  # Or each full collection would walk the compiler, and delay a command for long.
    asyncio.run(_serve(config))
    log.info("stopped")


async def _serve(config: Config) -> None:
    stop = asyncio.Event()
    with contextlib.suppress(NotImplementedError):  # Windows; Ctrl-C cancels us there.
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with running(config):
        await stop.wait()
