"""The WSGI middleware as an entry of Django's MIDDLEWARE setting."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse

from ..errors import Refused
from ..gate import Gate
from .failures import REJECTED, is_failing_error, is_failing_status
from .request_classes import BUSY
from .templates import django_template
from .wsgi import Environ, WsgiAdmission

_OPTIONS = inspect.signature(WsgiAdmission).parameters.keys() - {"gate", "templates"}
_GATES: dict[str, Gate] = {}  # by their arguments. Django's test client makes many middlewares.


class _DjangoAdmission(WsgiAdmission):
    def root_and_path(self, environ: Environ) -> tuple[str, str]:
        """Django has already decoded them."""
        return environ.get("SCRIPT_NAME", ""), environ.get("PATH_INFO", "")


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
            self._admission = _DjangoAdmission(_GATES[repr(keys)], django_template, **options)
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
        try:
            response = self._get_response(request)
        except BaseException as error:
            admission.leave(ticket, is_failing_error(error))
            raise
        has_failed = is_failing_status(response.status_code, environ)
        if not response.streaming:
            admission.leave(ticket, has_failed)
            return response
        errors: list[Exception] = []
        # A file is left as it is, so that the server can send it its own way.
        if not (getattr(response, "is_async", False) or getattr(response, "file_to_stream", None)):
            response.streaming_content = _noting_errors(response.streaming_content, errors)
        response._resource_closers.append(
            lambda: admission.leave(ticket, has_failed or any(map(is_failing_error, errors)))
        )
        return response

    def process_exception(self, request: Any, error: Exception) -> None:
        """Django answers 500 if another gate rejects the view's job, but that is no failure."""
        if isinstance(error, Refused):
            request.META[REJECTED] = True


def _noting_errors(parts: Iterable[bytes], errors: list[Exception]) -> Iterator[bytes]:
    try:
        yield from parts
    except Exception as error:
        errors.append(error)
        raise
