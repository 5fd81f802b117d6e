"""`queuetune serve`."""

import argparse
import asyncio
import contextlib
import faulthandler
import gc
import signal
import sys

from queuetune.adapters.brokers.tasks import cancel
from queuetune.adapters.client.errors import InputError
from queuetune.estimator.control_loop import compile_kernels
from queuetune.service.config import load_config
from queuetune.service.first_run import compile_in_background
from queuetune.service.logs import configure_logs, log
from queuetune.service.serving.runtime import running

# Should a stop hang all the same, say where and exit. Saving 10,000 queues takes well under that.
MAX_STOP_SECONDS = 60.0


def run(args: argparse.Namespace) -> None:
    settings = load_config(args).service
    configure_logs(settings.log_level)
    is_in_fleet = settings.broker and settings.connection(settings.broker).is_nats
    if not is_in_fleet:  # Its workers must agree to the last digit.
        compile_in_background()
    compile_kernels()
    gc.freeze()  # Or each full collection would walk the compiler, and delay a command for long.
    loop = asyncio.new_event_loop()
    try:
        loop.run_until_complete(_serve(args))
    finally:  # `asyncio.run` would wait without end for a library's task that will not stop.
        loop.run_until_complete(cancel(asyncio.all_tasks(loop), tries=2))
        loop.close()
        faulthandler.cancel_dump_traceback_later()
    log.info("stopped")


async def _serve(args: argparse.Namespace) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, lambda *_: loop.call_soon_threadsafe(stop.set))
    else:
        loop.add_signal_handler(signal.SIGINT, stop.set)
        loop.add_signal_handler(signal.SIGTERM, stop.set)
    async with running(lambda: load_config(args)) as service:

        def reload() -> None:
            with contextlib.suppress(InputError):  # It has been logged.
                service.reload()

        if sys.platform != "win32":
            loop.add_signal_handler(signal.SIGHUP, reload)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # See cli.py.
        await stop.wait()
        faulthandler.dump_traceback_later(MAX_STOP_SECONDS, exit=True, file=2)
