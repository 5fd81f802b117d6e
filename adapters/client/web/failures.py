"""Which ends of a request count as failures."""

from ..admission.job import is_failure
from .templates import Request

# Our middleware sets this key in the scope or environ of a request that it rejects, so that
# another one around it does not take the 503 for the app's.
REJECTED = "queuetune.rejected"


def is_failing_status(status: int, request: Request) -> bool:
    return status >= 500 and REJECTED not in request


def is_failing_error(error: BaseException) -> bool:
    """Frameworks also raise errors to give an answer such as 404, or to say the client has gone."""
    names = {each.__name__ for each in type(error).__mro__}
    if "HTTPException" in names:
        status = getattr(error, "status_code", None) or getattr(error, "code", None)
        return not isinstance(status, int) or status >= 500
    return is_failure(error) and names.isdisjoint(("ClientDisconnect", "ClientDisconnected"))
