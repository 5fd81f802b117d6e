"""Which hosts the HTTP server answers for.

A web page can point a name of its own at this machine, and then read the API through the browser
of whoever visits it. Such a request still carries that name in its Host header.
"""

import socket
from collections.abc import Iterable
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware


def only_own_hosts(listens_on: str, allowed: Iterable[str]) -> Middleware:
    names = {_plain(name) for name in ("localhost", socket.gethostname(), listens_on, *allowed)}
    is_local = listens_on == "localhost" or _is_loopback(listens_on)

    def is_ours(request: web.Request) -> bool:
        try:
            host = _plain(request.url.host or "")
            # On a network we may be reached through a forwarded port, at an address we cannot know.
            return host in names or ip_address(host).is_loopback or not is_local
        except ValueError:
            return False

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not is_ours(request):
            why = "this host is not the service's own: name it in --allowed-hosts"
            return web.json_response({"error": why}, status=421)
        return await handler(request)

    return check


def _plain(name: str) -> str:
    return name.strip().lower().removesuffix(".")


def _is_loopback(address: str) -> bool:
    try:
        return ip_address(address).is_loopback
    except ValueError:
        return False
