"""Real senders, workers and agent, on a real Redis and a real RabbitMQ."""

import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager

import pytest
import redis
from celery import Celery

from queuetune.adapters.agents.celery_ledger import CeleryLedger
from queuetune.adapters.celery import limit_queues
from tests import apps
from tests.guides import Guide
from tests.processes import Process, eventually, free_port, is_listening, program

pytestmark = pytest.mark.celery

TASKS = """
import os, signal, time, redis
from celery import Celery, chain, chord, group
from queuetune.adapters.celery import TaskRefused, limit_queues

app = Celery("tasks", broker="{broker}", backend="{redis}")
limit_queues(app, threshold=2)
store = redis.Redis.from_url("{redis}")

@app.task
def work(*_, seconds=0):
    time.sleep(seconds)
    store.incr("done")

@app.task(queuetune_class="parents")
def parent():
    for _ in range(4):
        work.delay()

@app.task(bind=True, default_retry_delay=0.2)
def flaky(self):
    if self.request.retries < 2:
        raise self.retry(countdown=None if self.request.retries else 0)

@app.task
def deadly():
    os.kill(os.getpid(), signal.SIGKILL)

def refused(send):
    try:
        send()
    except TaskRefused:
        return True
    return False
"""


@contextmanager
def rabbitmq(folder):
    server = program("rabbitmq-server", "/usr/lib/rabbitmq/bin")
    port = free_port()
    epmd = free_port()
    (folder / "plugins").write_text("[].")
    settings = {
        "NODENAME": "test@localhost",
        "NODE_IP_ADDRESS": "127.0.0.1",
        "NODE_PORT": port,
        "DIST_PORT": free_port(),
        "MNESIA_BASE": folder,
        "LOG_BASE": folder,
        "ENABLED_PLUGINS_FILE": folder / "plugins",
        "SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false "
        "-kernel inet_dist_use_interface {127,0,0,1}",
    }
    env = os.environ | {f"RABBITMQ_{key}": str(value) for key, value in settings.items()}
    env |= {"HOME": str(folder), "ERL_EPMD_PORT": str(epmd), "ERL_EPMD_ADDRESS": "127.0.0.1"}
    with Process(folder / "epmd.log", program("epmd"), env=env) as mapper:
        mapper.wait_for(lambda: is_listening(epmd))
        with Process(folder / "rabbit.log", server, env=env, cwd=folder) as rabbit:
            rabbit.wait_for(lambda: is_listening(port), 120)
            yield f"amqp://guest:guest@127.0.0.1:{port}"


@pytest.fixture(scope="module", params=["redis", "rabbitmq"])
def broker(request, tmp_path_factory):
    if request.param == "redis":
        yield None
    else:
        with rabbitmq(tmp_path_factory.mktemp("rabbit")) as url:
            yield url


@pytest.fixture
def guide(tmp_path):
    with Guide("guides/celery.md", tmp_path) as guide:
        apps.start_redis(guide, guide.ports[6379])
        yield guide


class Queue:
    def __init__(self, guide, broker):
        url = f"redis://127.0.0.1:{guide.ports[6379]}"
        (guide.options["cwd"] / "tasks.py").write_text(
            TASKS.format(broker=broker or url, redis=url)
        )
        self.guide, self.redis = guide, redis.Redis.from_url(url)
        self.ledger = CeleryLedger(self.redis, "celery", "celery")
        self.events = Counter()
        self.hints = set()
        self.run("app.control.purge()")

    def run(self, code):
        script = (
            f"from tasks import *\nimport json\nresult = None\n{code}\nprint(json.dumps(result))"
        )
        return json.loads(
            subprocess.check_output([sys.executable, "-c", script], **self.guide.options)
        )

    def start_worker(self, *flags):
        before = self.look()["servers"]
        quiet = "--without-mingle", "--without-gossip", "--hostname", f"w{free_port()}"
        worker = self.guide.start("celery", "--app", "tasks", "worker", *quiet, *flags)
        worker.wait_for(lambda: self.look()["servers"] != before)
        return worker

    def look(self):
        message = self.ledger.take()
        self.events.update(message["event"])
        self.hints.update(message["hint"])
        return message

    def settles_at(self, **events):
        def settled():
            return not any(self.look()["content"].values()) and self.events == Counter(events)

        eventually(settled)


@pytest.fixture
def queue(guide, broker):
    return Queue(guide, broker)


def test_the_guide(guide, tmp_path):
    (tmp_path / "tasks.py").write_text(guide.blocks("python")[0])
    guide.run(guide.blocks("sh")[0])
    metric = guide.service.metric
    eventually(lambda: metric("servers", origin="stated") == 2, 90)
    sender = (
        "from tasks import *; print(sum(time.sleep(0.01) or try_to_send() for _ in range(600)))"
    )
    sent = int(subprocess.check_output([sys.executable, "-c", sender], **guide.options))
    eventually(lambda: metric("events_total", event="departure") == sent)
    assert metric("events_total", event="drop") == 600 - sent > 0
    assert metric("threshold_in_force") < 40
    assert metric("content") == metric("stream_faults_total") == 0


def test_a_refusal_is_an_exception_and_what_was_accepted_is_never_refused(queue):
    ways = "work.delay, work.s().delay, lambda: app.send_task('tasks.work'), "
    ways += "group(work.s(), work.s()).delay, chord([work.s()], work.s()).delay"
    canvas = "chain(group([work.s()] * 3), work.s(), work.s()).delay()"
    sends = f"flaky.delay(); {canvas}; parent.delay(); work.apply_async(countdown=1)"
    assert queue.run(f"{sends}\nresult = list(map(refused, [{ways}]))") == [True] * 5
    assert queue.look()["content"] == {"default": 4, "parents": 1}
    queue.ledger.set_thresholds({"default": 0})
    queue.start_worker("--concurrency", 2)
    queue.settles_at(arrival=3 + 5 + 5 + 1, departure=14, drop=5)
    assert queue.redis.get("done") == b"10"
    assert queue.hints == {None, "tasks.work", "tasks.flaky", "tasks.parent"}


def test_prefetched_revoked_expired_and_killed_tasks_are_counted_right(queue):
    queue.ledger.set_thresholds({"default": 9})
    queue.start_worker("--concurrency", 1)
    queue.run("work.apply_async(countdown=3).revoke()")
    sends = "work.delay(seconds=4); work.delay().revoke(); work.apply_async(expires=0.5)"
    queue.run(f"{sends}; deadly.delay(); app.send_task('unknown')")
    assert queue.look()["content"]["default"] >= 2
    eventually(lambda: not queue.look()["content"]["default"])
    assert (queue.events["departure"], queue.redis.get("done")) == (2, b"1")
    # The first is counted only if the worker keeps it until it is due.
    assert queue.events["arrival"] - 2 == queue.events["abandon"] in (3, 4)


def test_a_killed_worker_and_a_purge_leak_nothing_and_the_capacity_follows(queue):
    queue.ledger.set_thresholds({"default": 9})
    worker = queue.start_worker("--autoscale", "5,1")
    assert queue.look()["servers"] == 5
    queue.run("work.delay(seconds=60)")
    eventually(lambda: queue.redis.hlen("queuetune:v1:celery:celery:holders"))
    time.sleep(1)
    queue.ledger.reconcile(grace=0)
    assert queue.look()["content"] == {"default": 1}
    os.killpg(worker.process.pid, signal.SIGKILL)
    eventually(lambda: queue.look()["servers"] is None)
    queue.run("work.delay(); app.control.purge()")
    queue.ledger.reconcile(grace=0)
    assert queue.look()["content"] == {"default": 1}
    queue.start_worker("--pool", "threads", "--concurrency", 3)
    queue.ledger.reconcile(grace=0)
    message = queue.look()
    assert (message["servers"], message["content"]) == (3, {"default": 0})
    assert message["patient"] is True


def test_without_redis_tasks_are_admitted_and_without_any_it_says_what_to_give(caplog):
    app = Celery(broker="memory://", set_as_current=False)
    limit_queues(app, threshold=0, redis=f"redis://127.0.0.1:{free_port()}")
    assert app.send_task("work").id
    assert "admitting all tasks" in caplog.text
    limit_queues(other := Celery(broker="memory://", set_as_current=False))
    with pytest.raises(ValueError, match="redis="):
        other.send_task("work")
