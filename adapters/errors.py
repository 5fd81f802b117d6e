"""The one error that reaches a user without a traceback."""


class InputError(Exception):
    """Something that the user gave cannot be used. The text names the place, cause and cure."""


def quoted(value: object) -> str:
    """A user's value for a message: short, and with nothing that a terminal would act on."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"
