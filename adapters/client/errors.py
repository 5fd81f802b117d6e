"""The errors that a user is meant to meet."""

from collections.abc import Iterator
from contextlib import contextmanager


class Refused(Exception):
    """The job's class is at its threshold, or the job is not worth its toll."""


class Undelivered(Exception):
    """The broker may not have the message. `strikes` is how much that speaks against it."""

    def __init__(self, strikes: int) -> None:
        super().__init__()
        self.strikes = strikes


class InputError(Exception):
    """Something that the user gave cannot be used. The text names the place, cause and cure."""


def quoted(value: object) -> str:
    """A user's value for a message: short, and with nothing that a terminal would act on."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"


@contextmanager
def needs_extra(name: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        cure = f"install queuetune with its extra, as in pip install '.[{name}]'"
        raise InputError(f"{error.name} is missing: {cure}") from None
