"""The WSGI middleware as an entry of Django's MIDDLEWARE setting."""

from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse

from ..errors import Refused
from ..gate import Gate
from .failures import REJECTED, is_failing_status
from .own_gate import gate_for
from .request_classes import BUSY
from .templates import django_template
from .wsgi import OPTIONS, Answer, Environ, WsgiAdmission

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
        keys: dict[str, Any] = dict(getattr(settings, "QUEUETUNE", {}))
        options: dict[str, Any] = {key: keys.pop(key) for key in OPTIONS & keys.keys()}
        try:
            if repr(keys) not in _GATES:
                _GATES[repr(keys)] = gate_for(None, keys)
            self._admission = _DjangoAdmission(_GATES[repr(keys)], django_template, **options)
        except (TypeError, ValueError) as error:
            raise ImproperlyConfigured(f"QUEUETUNE: {error}") from None
        self._get_response = get_response

    def __call__(self, request: Any) -> Any:
        admission, environ = self._admission, request.META
        if (class_ := admission.class_of(environ)) is None:
            admission.pass_freely(environ)
            return self._get_response(request)
        if "wsgi.input" in environ and not request._read_started:
            visit, request._stream = admission.enter(class_, environ, request._stream)
        else:  # The body has been read, by other middleware or by Django's ASGI handler.
            visit, _ = admission.enter(class_, environ, None)
        if visit is None:
            busy = HttpResponse(BUSY, status=503, headers=dict(admission.busy_headers))
            busy._has_been_logged = True  # Or Django would mail each rejection to the admins.
            return busy
        answer = Answer(visit)
        try:
            response = self._get_response(request)
        except BaseException as error:
            answer.end(error)
            raise
        answer.begin(is_failing_status(response.status_code, environ), response.items())
        # A file is left as it is, so that the server can send it its own way.
        if not response.streaming or getattr(response, "file_to_stream", None):
            answer.end()
            return response
        if not getattr(response, "is_async", False):
            response.streaming_content = answer.watched(response.streaming_content)
        response._resource_closers.append(answer.end)
        return response

    def process_exception(self, request: Any, error: Exception) -> None:
        """Django answers 500 if another gate rejects the view's job, but that is no failure."""
        if isinstance(error, Refused):
            request.META[REJECTED] = True
