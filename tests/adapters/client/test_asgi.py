"""The middleware: by itself, and under real servers."""

import asyncio
import functools
import json
import re
import socket
import sys

import pytest
from starlette.background import BackgroundTask
from starlette.requests import Request
from starlette.responses import StreamingResponse

from queuetune.adapters.client import AdmissionMiddleware
from tests import apps
from tests.conftest import ROOT
from tests.guides import Guide
from tests.plants import Job, Run, best_fixed
from tests.processes import eventually, fetch
from tests.scenarios import plant

SCOPE = {"type": "http", "path": "/", "headers": [], "asgi": {"spec_version": "2.4"}}


async def ignore(_):
    pass


def test_classes_come_from_the_route_or_a_listed_header(alone):
    held = []

    async def app(*_):
        held.append([name for name, content in alone.content.items() if content])

    routes = {"/a": "short", "/a/b": "long", "/health": None}
    middleware = AdmissionMiddleware(
        app, alone, workers=None, routes=routes, header="X-Tier", classes=["gold"]
    )
    for path, tier in (
        ("/a/b/c", b""),
        ("/a", b"gold"),
        ("/ab", b"gold"),
        ("/", b"?"),
        ("/health", b""),
    ):
        scope = {"type": "http", "path": path, "headers": [(b"x-tier", tier)]}
        asyncio.run(middleware(scope, None, None))
    assert held == [["long"], ["short"], ["gold"], ["default"], []]


@pytest.mark.parametrize(
    ("route", "path", "counted"),
    [
        ("/health", "/api/health", False),
        ("/health", "/health", False),
        ("/api/health", "/api/health", False),
        ("/health", "/api/healthy", True),
        ("/health", "/api/more/health", True),
    ],
)
def test_routes_hold_with_or_without_the_root_path(alone, route, path, counted):
    async def app(*_):
        assert bool(alone.content) == counted

    middleware = AdmissionMiddleware(app, alone, workers=None, routes={route: None})
    asyncio.run(middleware(SCOPE | {"path": path, "root_path": "/api"}, None, None))


@pytest.mark.parametrize("hold_streams", [False, True])
def test_a_stream_holds_its_worker_only_if_asked_and_a_background_task_never(alone, hold_streams):
    seen = []

    def look():
        seen.append(alone.content["default"])
        return b"x"

    async def app(*args):
        look()
        await StreamingResponse((look() for _ in "ab"), background=BackgroundTask(look))(*args)

    middleware = AdmissionMiddleware(app, alone, workers=1, hold_streams=hold_streams)
    for _ in range(2):
        asyncio.run(asyncio.wait_for(middleware(SCOPE, None, ignore), 9))
    assert seen == [1, hold_streams, hold_streams, 0] * 2


def test_without_workers_there_is_no_line_and_no_warning(alone, caplog):
    async def main():
        both = asyncio.Barrier(2)
        middleware = AdmissionMiddleware(lambda *_: both.wait(), alone)
        requests = (middleware(SCOPE, asyncio.Queue().get, ignore) for _ in "ab")
        await asyncio.wait_for(asyncio.gather(*requests), 9)

    asyncio.run(main())
    assert alone.workers is None
    assert "workers" not in caplog.text


def test_a_wsgi_app_is_told_what_to_use(alone):
    class Site:
        def __call__(self, environ, start_response): ...

    for app in (Site(), lambda environ, start_response: []):
        with pytest.raises(TypeError, match="use WsgiAdmissionMiddleware"):
            AdmissionMiddleware(app, alone, workers=2)


@pytest.mark.parametrize("early", [0, 1, 3, 40])
def test_a_body_is_whole_however_much_of_it_came_while_the_request_waited(alone, early):
    parts = [bytes([n]) * 10_000 for n in range(40)]

    async def main():
        inbox, free, bodies, uploading = asyncio.Queue(), asyncio.Event(), [], dict(SCOPE)

        async def app(scope, receive, send):
            if scope is not uploading:
                return await free.wait()
            request = Request(scope, receive)
            assert early or not await request.is_disconnected()  # That cancels a `receive`.
            for n in range(early, 40):
                inbox.put_nowait({"type": "http.request", "body": parts[n], "more_body": n < 39})
            return bodies.append(await request.body())

        middleware = AdmissionMiddleware(app, alone, workers=1)
        both = asyncio.gather(
            middleware(SCOPE, asyncio.Queue().get, ignore), middleware(uploading, inbox.get, ignore)
        )
        for n in range(early):
            inbox.put_nowait({"type": "http.request", "body": parts[n], "more_body": n < 39})
        await asyncio.sleep(0.05)
        assert bool(inbox.qsize()) == (early == 40)  # It reads ahead only so far.
        free.set()
        await asyncio.wait_for(both, 9)
        return bodies

    assert asyncio.run(main()) == [b"".join(parts)]
    assert alone.content == {"default": 0}


@pytest.mark.parametrize("turns", range(8))
def test_no_worker_is_lost_whenever_a_waiting_request_is_cancelled(alone, turns):
    async def main():
        free = asyncio.Event()
        middleware = AdmissionMiddleware(lambda *_: free.wait(), alone, workers=1)
        tasks = [asyncio.create_task(middleware(SCOPE, asyncio.Queue().get, ignore)) for _ in "ab"]
        await asyncio.sleep(0.01)
        free.set()
        for _ in range(turns):
            await asyncio.sleep(0)
        tasks[1].cancel()
        await asyncio.wait(tasks)
        await asyncio.wait_for(middleware(SCOPE, asyncio.Queue().get, ignore), 9)

    asyncio.run(main())
    assert alone.content == {"default": 0}


@pytest.mark.slow
def test_a_client_that_hangs_up_in_line_abandons_and_its_handler_never_runs(tmp_path):
    with apps.web_app(tmp_path, "uvicorn --workers 2", workers=1, drop_cost=1000) as guide:
        clients = [socket.create_connection(("127.0.0.1", guide.ports[8000])) for _ in range(10)]
        for client in clients:
            client.sendall(b"GET /?seconds=60 HTTP/1.1\r\nHost: a\r\n\r\n")
        metric = guide.service.metric
        eventually(lambda: metric("content") == 10)
        for client in clients:
            client.close()
        eventually(lambda: metric("content") == metric("replicas"))
        assert metric("events_total", event="abandon") == 10 - metric("replicas")


def holds_under(jobs, guide, condition):
    """Whether it holds now, or within 15 more seconds of that load.

    When a busy machine holds the app up, the learnt servers jump briefly, and a toll is lifted.
    """
    for _ in range(5):
        if condition():
            return True
        apps.request_all(guide.ports[8000], [job for job in jobs if job[0] < 3], 1)
    return condition()


@pytest.mark.slow
@pytest.mark.parametrize(("server", "workers"), [*zip(apps.SERVERS, [4, None], strict=True)])
def test_two_processes_are_tuned_as_one_queue_from_the_price_alone(tmp_path, server, workers):
    jobs = apps.load(1, 20, [120], 0.1)
    with apps.web_app(tmp_path, server, workers, drop_cost=1) as guide:
        outcome = apps.request_all(guide.ports[8000], jobs, 1)
        metric = guide.service.metric
        eventually(lambda: metric("events_total") == len(jobs) + len(outcome.latencies))
        assert metric("events_total", event="drop") == outcome.refused
        assert (metric("queues"), metric("replicas"), metric("stream_faults_total")) == (1, 2, 0)
        assert holds_under(jobs, guide, lambda: 8 <= metric("servers") <= (8 if workers else 16))
    halves = [[Job(time, n, work) for n, (time, work) in enumerate(jobs[k::2])] for k in (0, 1)]
    best = sum(best_fixed(plant(4), half, {"a": 1})[1] for half in halves)
    untuned = sum(Run(plant(4), {"a": 100}, {"a": 1}).play(half).cost for half in halves)
    assert outcome.cost < 1.7 * best < untuned


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with Guide("tutorial.md", tmp_path) as guide:
        (tmp_path / "app.py").write_text(guide.blocks("python")[0])
        start, spike = guide.blocks("sh")
        guide.run(start)
        url, service = f"http://127.0.0.1:{guide.ports[8000]}", guide.service
        eventually(lambda: fetch(f"{url}/health") == (200, '"ok"') and service.metric("queues"), 90)
        printed = guide.output(*spike.replace("--seconds 15", "--seconds 6").split())
        calm, overloaded = map(int, re.findall(r"(\d+)% rejected", printed))
        assert calm == 0
        assert 25 < overloaded < 65  # It can serve half.
        assert json.loads(service.get("/api/queues/site")[1])["in_force"]["default"] < 30


def test_the_guide_for_other_programs(tmp_path):
    with Guide("guides/python.md", tmp_path) as guide:
        (source,) = guide.blocks("python")
        assert guide.output(sys.executable, "-c", source) == "sending\nrefused 2\n"


def test_a_refusal_says_when_to_come_back(alone):
    sent = []

    async def send(event):
        sent.append(event)

    assert all(alone.admit() for _ in range(3))
    asyncio.run(AdmissionMiddleware(None, alone, workers=None, retry_after=7)(SCOPE, None, send))
    assert (sent[0]["status"], dict(sent[0]["headers"])[b"retry-after"]) == (503, b"7")


@pytest.mark.slow
def test_a_toll_needs_no_annotation_and_refuses_the_costly_route(tmp_path):
    jobs, flags = apps.with_routes(apps.load(1, 20, [120], 0.1)), ("--admission", "toll")
    with apps.web_app(tmp_path, "uvicorn --workers 2", drop_cost=1, flags=flags) as guide:
        outcome = apps.request_all(guide.ports[8000], jobs, 1)
        metric, cheap, costly = guide.service.metric, "GET /ping/{item}", "GET /export/{item}"
        assert holds_under(jobs, guide, lambda: metric("toll") == 1)
        assert metric("stream_faults_total") == 0
        seconds = functools.partial(metric, "hint_service_seconds")
        assert holds_under(jobs, guide, lambda: seconds(hint=costly) > 5 * seconds(hint=cheap) > 0)
        refused = [
            metric("hint_refused_total", hint=each) / metric("hint_jobs_total", hint=each)
            for each in (cheap, costly)
        ]
        assert refused[1] > 2 * refused[0]
    halves = [[Job(job[0], n, job[1]) for n, job in enumerate(jobs[k::2])] for k in (0, 1)]
    assert outcome.cost < sum(best_fixed(plant(4), half, {"a": 1})[1] for half in halves)
