"""Real producers, workers and agent, on a real Redis."""

import subprocess
import sys

import pytest
import redis

from queuetune.adapters.agents.ledger import Ledger
from tests.guides import Guide
from tests.processes import eventually, is_listening, program

# Each producer's clock is off by the given number of seconds.
PRODUCER = """
import random, sys, time
real, skew = time.time, float(sys.argv[1])
time.time = lambda: real() + skew
import tasks
sent = 0
for _ in range(200):
    sent += tasks.try_to_send()
    time.sleep(random.expovariate(40))
print(sent)
"""
TROUBLE = """
import os, signal, dramatiq, redis
from dramatiq.brokers.redis import RedisBroker
from queuetune.adapters.dramatiq import AdmissionMiddleware

url = "redis://127.0.0.1:{port}"
broker = RedisBroker(url=url, heartbeat_timeout=1500, maintenance_chance=10**6)
broker.add_middleware(AdmissionMiddleware(threshold=2))
dramatiq.set_broker(broker)

@dramatiq.actor(min_backoff=10, max_backoff=20)
def flaky():
    if broker.client.incr("tries") < 3:
        raise RuntimeError

@dramatiq.actor
def deadly():
    if broker.client.incr("deaths") == 1:
        os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def guide(tmp_path):
    with Guide("guides/dramatiq.md", tmp_path) as guide:
        port = guide.ports[6379]
        guide.start(program("redis-server"), "--port", port, "--bind", "127.0.0.1", "--save", "")
        eventually(lambda: is_listening(port))
        guide.redis = redis.Redis("127.0.0.1", port)
        yield guide


def test_the_guide_with_several_producers_and_workers(guide, tmp_path):
    (tmp_path / "tasks.py").write_text(guide.blocks("python")[0])
    guide.run(guide.blocks("sh")[0])
    service = guide.service
    eventually(lambda: service.metric("queues"), 90)
    producers = [
        subprocess.Popen(
            [sys.executable, "-c", PRODUCER, skew], stdout=subprocess.PIPE, **guide.options
        )
        for skew in ("-0.3", "0.4")
    ]
    sent = sum(int(each.communicate()[0]) for each in producers)
    eventually(lambda: service.metric("events_total", event="departure") == sent)
    assert service.metric("events_total", klass="mail", event="drop") == 400 - sent > 0
    assert service.metric("threshold_in_force") < 40
    assert service.metric("content") == service.metric("stream_faults_total") == 0


def test_retries_are_never_refused_and_a_killed_worker_leaks_nothing(guide, tmp_path):
    (tmp_path / "trouble.py").write_text(TROUBLE.format(port=guide.ports[6379]))
    ledger, events = Ledger(guide.redis, "dramatiq", "default"), []
    send = "import trouble as t; t.flaky.send(); t.deadly.send(); t.flaky.send()"
    refused = subprocess.run([sys.executable, "-c", send], capture_output=True, **guide.options)
    assert b"JobRefused" in refused.stderr
    ledger.set_thresholds({"default": 0})
    for _ in range(2):
        guide.start("dramatiq", "trouble", "--processes", 1, "--threads", 1)

    def drained():
        message = ledger.take()
        events.extend(message["event"])
        done = guide.redis.mget("tries", "deaths") == [b"3", b"2"]
        return done and message["content"] == {"default": 0}

    eventually(drained, 60)
    assert events.count("drop") == 1
    assert events.count("arrival") == events.count("departure") == 4


def test_a_job_that_never_reached_dramatiq_is_let_go(guide):
    ledger = Ledger(guide.redis, "dramatiq", "default")
    for job in ("lost", "queued"):
        assert ledger.offer(job, "a b", 5, forced=False)
    guide.redis.hset("dramatiq:default.msgs", "queued", "{}")
    ledger.reconcile(grace=60)
    assert ledger.take()["content"] == {"a b": 2}
    ledger.reconcile(grace=0)
    message = ledger.take()
    assert (message["seq"], message["event"], message["content"]) == (2, ["abandon"], {"a b": 1})
