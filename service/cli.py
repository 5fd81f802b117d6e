"""The command line. It imports nothing heavy before a command needs it."""

import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from types import ModuleType

from queuetune.adapters.client.errors import InputError

from .flags import build_parser
from .terminal import telling_of_compilation

__all__ = ["build_parser", "main"]


def _load(command: str) -> ModuleType:
    """The libraries leave no garbage worth the collector's many walks through them."""
    gc.disable()
    try:
        return importlib.import_module(f"queuetune.service.commands.{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
        if args.version:
            print("queuetune", importlib.import_module("importlib.metadata").version("queuetune"))
        elif args.command is None:
            parser.print_help()
        else:
            if args.command == "serve" and sys.platform != "win32":
                # It asks for a reload, and would kill us. It waits until the service can do one.
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
            command = _load(args.command)
            with telling_of_compilation():
                command.run(args)
        sys.stdout.flush()
    except InputError as error:
        print(f"queuetune: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # As under `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
