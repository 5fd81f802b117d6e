"""The check of a route that a caller has given."""

from .. import limits
from ..errors import quoted


def checked_route(route: object) -> str:
    """Within the client, as in a command, the route "" stands for jobs that have none."""
    if not isinstance(route, str):
        raise TypeError(f"a route is a str or None, not {quoted(route)}")
    if len(route) > limits.NAME_LENGTH or not route.isprintable():
        rule = f"at most {limits.NAME_LENGTH} printable characters"
        raise ValueError(f"a route has {rule}, unlike {quoted(route)}")
    return route
