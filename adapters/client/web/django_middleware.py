"""The WSGI middleware as an entry of Django's MIDDLEWARE setting."""

import inspect
from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse

from ..gate import Gate
from .request_classes import BUSY
from .wsgi import WsgiAdmission

_OPTIONS = inspect.signature(WsgiAdmission).parameters.keys() - {"gate"}
_GATES: dict[str, Gate] = {}  # by their arguments. Django's test client makes many middlewares.


class DjangoAdmissionMiddleware:
    """List it first. The setting QUEUETUNE may hold the arguments of Gate and of the middleware.

    The `queue` is "site" unless that says otherwise, and without a `broker` the gate tunes itself.
    """

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        keys: dict[str, Any] = {"queue": "site", "broker": None} | dict(
            getattr(settings, "QUEUETUNE", {})
        )
        options: dict[str, Any] = {key: keys.pop(key) for key in _OPTIONS & keys.keys()}
        try:
            if repr(keys) not in _GATES:
                _GATES[repr(keys)] = Gate(**keys)
            self._admission = WsgiAdmission(_GATES[repr(keys)], **options)
        except (TypeError, ValueError) as error:
            raise ImproperlyConfigured(f"QUEUETUNE: {error}") from None
        self._get_response = get_response

    def __call__(self, request: Any) -> Any:
        admission, environ = self._admission, request.META
        if (class_ := admission.class_of(environ)) is None:
            return self._get_response(request)
        if (ticket := admission.enter(class_, environ)) is None:
            busy = HttpResponse(BUSY, status=503, headers=dict(admission.busy_headers))
            busy._has_been_logged = True  # Or Django would mail each rejection to the admins.
            return busy
        response = None
        try:
            response = self._get_response(request)
            match = request.resolver_match
            admission.learn_route(
                environ, response.status_code, match.kwargs.values() if match else ()
            )
            return response
        finally:
            if response is not None and response.streaming:
                response._resource_closers.append(lambda: admission.leave(ticket))
            else:
                admission.leave(ticket)
