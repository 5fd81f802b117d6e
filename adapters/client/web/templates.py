"""Asks an app's framework for the template that a request matches, such as `/users/{id}`."""

import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from .layers import is_from, layers_of
from .starlette_templates import StarletteTemplates, router_in

Request = Mapping[str, Any]  # an ASGI scope or a WSGI environ
# It is also given the path below the app's root. If nothing matches, it gives None or raises.
Templates = Callable[[Request, str], str | None]

_PARAMETER = re.compile(r"<(?:[^<>]*:)?(\w+)>")
_NAMED_GROUP = re.compile(r"\(\?P<(\w+)>(?:[^()\\]|\\.|\((?:[^()\\]|\\.)*\))*\)")
_ANCHOR = re.compile(r"^\^|(\$|\\Z)$")


def asgi_templates(app: object) -> Templates | None:
    """None if no framework that we know is found in it."""
    if router := router_in(app):
        return StarletteTemplates(router)
    return django_template if _is_django(app) else None


def wsgi_templates(app: object) -> Templates | None:
    """None if no framework that we know is found in it."""
    for layer in layers_of(app):
        if is_from(layer, "flask.app"):
            return partial(_flask_template, layer)
    return django_template if _is_django(app) else None


def _is_django(app: object) -> bool:
    return any(is_from(layer, "django.core.handlers.") for layer in layers_of(app))


def _flask_template(app: Any, environ: Request, _path: str) -> str:
    urls = app.create_url_adapter(app.request_class(dict(environ)))
    return _PARAMETER.sub(r"{\1}", urls.match(return_rule=True)[0].rule)


def django_template(_request: Request, path: str) -> str:
    from django.conf import settings
    from django.conf.urls.i18n import is_language_prefix_patterns_used
    from django.urls import resolve
    from django.utils import translation

    language = nullcontext()
    if is_language_prefix_patterns_used(settings.ROOT_URLCONF)[0]:
        # Such patterns match only in their own language, which LocaleMiddleware has yet to set.
        language = translation.override(
            translation.get_language_from_path(path) or settings.LANGUAGE_CODE
        )
    with language:
        pattern = resolve(path or "/", settings.ROOT_URLCONF).route
    template = _PARAMETER.sub(r"{\1}", _NAMED_GROUP.sub(r"{\1}", _ANCHOR.sub("", pattern)))
    return "/" + re.sub(r"\\(\W)", r"\1", template)
