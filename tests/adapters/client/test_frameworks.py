"""The middleware's routes and failures under Starlette, FastAPI, Flask and Django."""

import asyncio
import io
import sys
import time
from contextlib import suppress
from types import ModuleType
from wsgiref.util import setup_testing_defaults

import django
import flask
import pytest
from django.conf import settings
from django.conf.urls.i18n import i18n_patterns
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import Http404, HttpResponse, StreamingHttpResponse
from django.test import Client, override_settings
from django.urls import include, path, re_path
from fastapi import APIRouter, FastAPI, HTTPException
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect
from starlette.responses import Response, StreamingResponse
from starlette.routing import Host, Mount, Route
from werkzeug.middleware.proxy_fix import ProxyFix

from queuetune.adapters.client import AdmissionMiddleware, Gate, Refused, WsgiAdmissionMiddleware
from queuetune.adapters.client.web import django_middleware, labels
from queuetune.adapters.client.web.labels import UNMATCHED


@pytest.fixture
def gate():
    with Gate("site", None, clock=lambda: 0.0) as gate:
        yield gate


class Broken(Exception):
    pass


def broken_stream():
    yield b"a"
    raise Broken


def asgi(app, line, host=b"site", **more):
    method, target = line.split()
    scope = {"type": "http", "method": method, "path": target, "headers": [(b"host", host)]}
    scope |= {"query_string": b"", "asgi": {"spec_version": "2.4"}} | more
    (inbox := asyncio.Queue()).put_nowait({"type": "http.request"})
    with suppress(Broken, ClientDisconnect):
        asyncio.run(app(scope, inbox.get, asyncio.Queue().put))


def wsgi(app, line):
    method, target = line.split()
    environ = {"REQUEST_METHOD": method, "PATH_INFO": target.encode().decode("latin-1")}
    setup_testing_defaults(environ)
    body = app(environ, lambda *_: None)
    with suppress(Broken):
        list(body)
    getattr(body, "close", lambda: None)()


def reported(gate):
    """The route of the one request since the last call, and whether it failed."""
    gate._control.open_backlog()._advance(time.monotonic())
    message = gate._control.take()
    assert message["event"] == ["arrival", "departure"]
    first, last = message["route"]
    assert first == last
    assert message.get("hint", [None])[0] == (None if first == UNMATCHED else first)
    return first, message.get("failed", [False])[-1]


async def ok(request):
    return Response()


def fastapi_app():
    app, shop, orders, admin = FastAPI(), APIRouter(prefix="/shop"), APIRouter(), FastAPI()
    app.get("/users/me")(lambda: 1)
    app.get("/users/{name}")(lambda name: 1)
    orders.post("/{order:int}")(lambda order: 1)
    shop.include_router(orders, prefix="/{shop}/orders")
    app.include_router(shop, prefix="/v1")
    admin.get("/keys/{key}")(lambda key: 1)
    app.mount("/{tenant}/admin", admin)
    app.mount("/wrapped", GZipMiddleware(admin))
    app.mount("/static", Response())
    app.get("/stream")(lambda: StreamingResponse(broken_stream()))

    @app.get("/status/{code}")
    def status(code: int):
        raise {0: Broken(), 1: ClientDisconnect()}.get(code) or HTTPException(code)

    return app


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_fastapi(gate, is_wrapped):
    (app := fastapi_app()).add_middleware(GZipMiddleware)
    if is_wrapped:
        app = AdmissionMiddleware(app, gate)
    else:
        app.add_middleware(AdmissionMiddleware, gate=gate)
    for line, route, failed in [
        ("GET /users/ada", "GET /users/{name}", False),
        ("GET /users/me", "GET /users/me", False),
        ("POST /v1/shop/acme/orders/7", "POST /v1/shop/{shop}/orders/{order}", False),
        ("GET /acme/admin/keys/secret", "GET /{tenant}/admin/keys/{key}", False),
        ("GET /wrapped/keys/secret", "GET /wrapped/keys/{key}", False),
        ("GET /static/a/b.css", "GET /static/{path}", False),
        ("GET /status/404", "GET /status/{code}", False),
        ("GET /status/503", "GET /status/{code}", True),
        ("GET /status/0", "GET /status/{code}", True),
        ("GET /stream", "GET /stream", True),
        ("GET /.env", UNMATCHED, False),
        ("GET /acme/admin/.env", UNMATCHED, False),
        ("PUT /users/ada", UNMATCHED, False),
        ("MADEUP /static/a", UNMATCHED, False),
    ]:
        asgi(app, line)
        assert reported(gate) == (route, failed), line
    asgi(app, "GET /api/users/ada", root_path="/api")
    assert reported(gate) == ("GET /users/{name}", False)


def test_a_client_that_hangs_up_is_no_failure(gate):
    (app := fastapi_app()).add_middleware(AdmissionMiddleware, gate=gate)
    asgi(app, "GET /status/1")
    assert reported(gate) == ("GET /status/{code}", False)


def test_starlette_with_hosts_and_behind_middleware_that_hides_it(gate):
    def hiding(app):
        return lambda *args: app(*args)

    routes = [
        Host("{team}.site", Starlette(routes=[Route("/{page}", ok)])),
        Mount("/a", routes=[Route("/{n:int}", ok)]),
        Route("/home", ok),
    ]
    middleware = [Middleware(AdmissionMiddleware, gate=gate), Middleware(hiding)]
    app = Starlette(routes=routes, middleware=middleware)
    for line, host, route in [
        ("GET /home", b"site", "GET /home"),
        ("GET /home", b"red.site", "GET /{page}"),
        ("HEAD /a/1", b"site", "HEAD /a/{n}"),
    ]:
        asgi(app, line, host)
        assert reported(gate) == (route, False)


def test_a_404_that_is_raised_through_a_mounts_middleware_is_no_failure(gate):
    middleware = [Middleware(AdmissionMiddleware, gate=gate)]
    app = Starlette(routes=[Mount("/a", routes=[Route("/b", ok)], middleware=middleware)])
    asgi(app, "GET /a/c")
    assert reported(gate) == (UNMATCHED, False)


def test_the_503_of_another_gate_is_no_failure(gate):
    with Gate("shut", None, threshold=0, min=0, clock=lambda: 0.0) as shut:
        asgi(AdmissionMiddleware(AdmissionMiddleware(fastapi_app(), shut), gate), "GET /users/me")
        assert reported(gate) == ("GET /users/me", False)
        wsgi(WsgiAdmissionMiddleware(WsgiAdmissionMiddleware(flask_app(), shut), gate), "GET /")
        assert reported(gate) == (UNMATCHED, False)


def test_a_route_that_is_added_later_has_its_label_at_once(gate):
    app, router = FastAPI(), APIRouter()
    app.include_router(router, prefix="/a")
    wrapped = AdmissionMiddleware(app, gate)
    asgi(wrapped, "GET /a/1")
    assert reported(gate) == (UNMATCHED, False)
    router.get("/{n}")(lambda n: 1)
    asgi(wrapped, "GET /a/1")
    assert reported(gate) == ("GET /a/{n}", False)


def test_among_thousands_of_routes_few_are_asked_and_few_paths_are_kept(gate, monkeypatch):
    app = Starlette(routes=[Route(f"/api/r{n}/{{id}}", ok) for n in range(3000)])
    found = AdmissionMiddleware(app, gate)._new_labels({})
    asked, matches = [], Route.matches
    monkeypatch.setattr(Route, "matches", lambda *args: asked.append(1) or matches(*args))

    def label(target):
        return found.of({"type": "http", "method": "GET", "path": target}, "GET", "", target, b"")

    for n in range(6000):
        for _ in range(2):
            assert label(f"/api/r{n % 3000}/{n}") == f"GET /api/r{n % 3000}/{{id}}"
        assert label(f"/api/{n}/x") == UNMATCHED
    assert len(asked) == 6000
    assert len(found._cached) <= labels.MAX_CACHED


def test_without_a_framework_routes_are_learnt_and_are_always_fit(gate):
    app = AdmissionMiddleware(Response(), gate)
    for line, route in [
        ("GET /items/1", "GET /items/{id}"),
        ("GET /b\0", "GET /{id}"),
        ("MADEUP /items/1", UNMATCHED),
    ]:
        for expected in (UNMATCHED, route):
            asgi(app, line)
            assert reported(gate) == (expected, False)


def flask_app():
    app, shop = flask.Flask("site"), flask.Blueprint("shop", "shop")
    shop.add_url_rule("/<any(a,b):kind>/<int:n>", "item", lambda **_: "")
    app.register_blueprint(shop, url_prefix="/shop")
    app.add_url_rule("/status/<int:code>", "status", lambda code: flask.abort(code))
    app.add_url_rule("/broken", "broken", lambda: 1 / 0)
    app.add_url_rule("/stream", "stream", broken_stream)
    return app


@pytest.mark.parametrize("is_inside", [False, True])
def test_flask(gate, is_inside):
    app = flask_app()
    if is_inside:
        app.wsgi_app = WsgiAdmissionMiddleware(ProxyFix(app.wsgi_app), gate)
    else:
        app = WsgiAdmissionMiddleware(app, gate)
    for line, route, failed in [
        ("GET /shop/a/1", "GET /shop/{kind}/{n}", False),
        ("GET /status/404", "GET /status/{code}", False),
        ("GET /status/502", "GET /status/{code}", True),
        ("GET /broken", "GET /broken", True),
        ("GET /stream", "GET /stream", True),
        ("GET /.env", UNMATCHED, False),
        ("PUT /broken", UNMATCHED, False),
    ]:
        wsgi(app, line)
        assert reported(gate) == (route, failed), line


def test_a_wsgi_request_is_rejected_by_its_routes_limit_with_a_warning(gate, caplog):
    routes = b'{"GET /broken": {"limits": {"default": 0}, "why": "it fails"}}'
    gate._control.obey(b'{"version": 1, "thresholds": {}, "routes": %s}' % routes)
    app = flask_app()
    app.wsgi_app = WsgiAdmissionMiddleware(app.wsgi_app, gate)
    statuses = [app.test_client().get(each).status_code for each in ("/broken", "/shop/a/1")]
    assert statuses == [503, 200]
    assert "rejecting GET /broken: it fails" in caplog.text


@pytest.fixture
def django_site(monkeypatch):
    def view(request, **keys):
        if error := {"missing": Http404, "broken": Broken, "refused": Refused}.get(keys.get("how")):
            raise error
        return HttpResponse()

    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["*"], SECRET_KEY="x", LOGGING_CONFIG=None)
        django.setup()
    monkeypatch.setitem(sys.modules, "site_urls", urls := ModuleType("site_urls"))
    urls.urlpatterns = [
        path("shop/<slug:shop>/", include([path("items/<int:n>", view)])),
        re_path(r"^files/(?P<name>(a|b)[0-9]+)\.txt$", view),
        path("santé", view),
        path("ends/<how>", view),
        path("stream", lambda _: StreamingHttpResponse(broken_stream())),
        *i18n_patterns(path("about", view)),
    ]
    with override_settings(ROOT_URLCONF="site_urls"):
        yield


@pytest.mark.parametrize("how", ["setting", "wsgi", "asgi"])
def test_django(django_site, gate, monkeypatch, how):
    if how == "setting":
        monkeypatch.setattr(django_middleware, "_GATES", {})
        monkeypatch.setattr(django_middleware, "gate_for", lambda *_: gate)
        with override_settings(MIDDLEWARE=["queuetune.adapters.client.DjangoAdmissionMiddleware"]):
            app, call = WSGIHandler(), wsgi
        call(app, "GET /ends/refused")
        assert reported(gate) == ("GET /ends/{how}", False)
    elif how == "wsgi":
        app, call = WsgiAdmissionMiddleware(WSGIHandler(), gate), wsgi
    else:
        app, call = AdmissionMiddleware(ASGIHandler(), gate), asgi
    for line, route, failed in [
        ("GET /shop/acme/items/1", "GET /shop/{shop}/items/{n}", False),
        ("POST /files/a12.txt", "POST /files/{name}.txt", False),
        ("GET /santé", "GET /santé", False),
        ("GET /de/about", "GET /de/about", False),
        ("GET /ends/missing", "GET /ends/{how}", False),
        ("GET /ends/broken", "GET /ends/{how}", True),
        *[("GET /stream", "GET /stream", True)] * (how != "asgi"),
        ("GET /.env", UNMATCHED, False),
        ("MADEUP /santé", UNMATCHED, False),
    ]:
        call(app, line)
        assert reported(gate) == (route, failed), line


@pytest.mark.parametrize("size", [10, 10**6])
def test_django_gets_a_whole_body_and_exempts_a_path_that_is_not_ascii(
    gate, monkeypatch, django_site, size
):
    def echo(request):
        held.append(sum(gate.content.values()))
        return HttpResponse(request.FILES["file"].read() if request.FILES else request.body)

    monkeypatch.setattr(django_middleware, "_GATES", {})
    monkeypatch.setattr(django_middleware, "gate_for", lambda *_: gate)
    sys.modules["site_urls"].urlpatterns[:0] = path("santé", echo), path("echo", echo)
    entry, data, held = "queuetune.adapters.client.DjangoAdmissionMiddleware", bytes(size), []
    with override_settings(MIDDLEWARE=[entry], QUEUETUNE={"routes": {"/santé": None}}):
        client = Client()
        assert client.post("/santé", data, "text/plain").content == data
        assert client.put("/echo", data, "text/plain").content == data
        assert client.post("/echo", {"file": io.BytesIO(data)}).content == data
    assert held[0] == 0
    assert gate._control.take()["event"].count("arrival") == 2
