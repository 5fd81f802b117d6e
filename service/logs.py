"""Logs go to stderr: readable on a terminal, and one JSON object a line anywhere else."""

import contextlib
import io
import logging
import re
import sys
import time
from typing import Any

import structlog

log = structlog.get_logger()


def configure_logs(level: str) -> None:
    renderer: structlog.typing.Processor = structlog.processors.JSONRenderer()
    if sys.stderr.isatty():
        renderer = structlog.dev.ConsoleRenderer(repr_native_str=True)
    stderr = _Stderr()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level.upper()),
        logger_factory=lambda *_: structlog.WriteLogger(stderr),
    )
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # Link reports what matters.
    logging.getLogger("asyncio").handlers = [_Forward(logging.ERROR)]


class _Stderr(io.StringIO):
    """Loses the lines that cannot be written, as on a full disk. The work matters more."""

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)
        return len(text)


class _Forward(logging.Handler):
    """The event loop's own complaints, which would otherwise break up the lines of JSON."""

    def emit(self, record: logging.LogRecord) -> None:
        # aiomqtt asks to watch a socket, which a dying broker may close before that is done.
        if not re.match(r"Exception in callback \w+\.add_(reader|writer)", record.getMessage()):
            log.error("event loop", why=record.getMessage(), exc_info=record.exc_info)


class Throttle:
    """Lets a burst of warnings through and then one per second, so that a flood fills no disk."""

    BURST = 20.0

    def __init__(self) -> None:
        self._allowance, self._since, self._suppressed = self.BURST, time.monotonic(), 0

    def warning(self, event: str, **fields: Any) -> None:
        now = time.monotonic()
        self._allowance, self._since = min(self._allowance + now - self._since, self.BURST), now
        if self._allowance < 1:
            self._suppressed += 1
            return
        if self._suppressed:
            fields["lines_suppressed"] = self._suppressed
        self._allowance, self._suppressed = self._allowance - 1, 0
        log.warning(event, **fields)
