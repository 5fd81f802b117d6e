"""Real senders, workers and agent, on a real Redis and a real RabbitMQ."""

import importlib
import itertools
import json
import logging
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress

import pytest
import redis
from celery import Celery, group
from kombu import Exchange, binding
from kombu import Queue as Declared

from queuetune.adapters.agents.celery_finders import AtRedis, ThroughApp
from queuetune.adapters.agents.celery_ledger import CeleryLedger
from queuetune.adapters.celery import TaskRefused, limit_queues
from tests import apps
from tests.guides import Guide
from tests.processes import Process, eventually, free_port, is_listening, program

pytestmark = pytest.mark.celery

TASKS = """
import os, signal, time, redis
from celery import Celery, chain, chord, group
from queuetune.adapters.celery import TaskRefused, limit_queues

app = Celery("tasks", broker="{broker}", backend="{redis}")
limit_queues(app, threshold=2{more})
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

@app.task(rate_limit="6/m")
def rationed():
    store.incr("done")

@app.task
def deadly():
    os.kill(os.getpid(), signal.SIGKILL)

@app.task(bind=True, throws=(KeyError,), max_retries=1, default_retry_delay=0)
def troubled(self, how):
    if how == "retries" and not self.request.retries:
        raise self.retry(exc=OSError())
    if how in ("raises", "throws"):
        raise KeyError if how == "throws" else OSError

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
    def __init__(self, guide, broker, more="", ledger=None):
        url = f"redis://127.0.0.1:{guide.ports[6379]}"
        (guide.options["cwd"] / "tasks.py").write_text(
            TASKS.format(broker=broker or url, redis=url, more=more)
        )
        self.guide, self.redis = guide, redis.Redis.from_url(url)
        self.ledger = ledger or CeleryLedger(self.redis, "celery", "celery")
        self.events = Counter()
        self.hints, self.failed = set(), set()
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
        self.failed.update(itertools.compress(message["id"], message["failed"]))
        return message

    def reconciled(self):
        self.ledger.reconcile(grace=0)
        return sum(self.look()["content"].values())

    def keeps(self, jobs, seconds):
        """Whether these stay counted, however often the agent looks."""
        until = time.monotonic() + seconds
        eventually(lambda: self.reconciled() < jobs or time.monotonic() > until, seconds + 30)
        return self.reconciled() >= jobs

    def settles_at(self, **events):
        def settled():
            return not any(self.look()["content"].values()) and self.events == Counter(events)

        eventually(settled)


@pytest.fixture
def queue(guide, broker):
    return Queue(guide, broker)


@pytest.mark.system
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


@pytest.mark.system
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
    assert not queue.failed


@pytest.mark.system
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


@pytest.mark.system
def test_errors_and_kills_are_reported_as_failures(guide):
    queue = Queue(guide, None)
    queue.ledger.set_thresholds({"default": 9})
    queue.start_worker("--concurrency", 2)
    queue.run(
        "for how in 'raises', 'throws', 'retries', 'works':\n"
        "    troubled.apply_async([how], task_id=how)\n"
        "deadly.apply_async(task_id='killed')\n"
        "work.apply_async(kwargs={'seconds': 60}, time_limit=1, task_id='late')"
    )
    queue.settles_at(arrival=7, departure=7)
    assert queue.failed == {"raises/0", "retries/0", "killed/0", "late/0"}


@pytest.mark.system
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
    eventually(lambda: queue.look()["servers"] == 0)
    queue.run("work.delay(); app.control.purge()")
    queue.ledger.reconcile(grace=0)
    assert queue.look()["content"] == {"default": 2}  # Nobody has looked into the broker yet.
    queue.start_worker("--pool", "threads", "--concurrency", 3)
    eventually(lambda: not queue.reconciled())
    message = queue.look()
    assert (message["servers"], message["content"]) == (3, {"default": 0})
    assert message["patient"] is True


@pytest.mark.system
@pytest.mark.parametrize("has_service", [False, True])
def test_with_no_worker_the_guides_app_keeps_all_its_tasks(guide, tmp_path, has_service):
    (tmp_path / "tasks.py").write_text(guide.blocks("python")[0])
    if has_service:
        guide.run("\n".join(guide.blocks("sh")[0].splitlines()[:2]))
        eventually(lambda: guide.service.metric("queues"), 90)
    sender = (
        "from tasks import *; print(sum(time.sleep(0.004) or try_to_send() for _ in range(500)))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", sender], **guide.options)) == 500


def test_without_redis_tasks_are_admitted_and_without_any_it_says_what_to_give(caplog):
    app = Celery(broker="memory://", set_as_current=False)
    limit_queues(app, threshold=0, redis=f"redis://127.0.0.1:{free_port()}")
    assert app.send_task("work").id
    assert "admitting all tasks" in caplog.text
    limit_queues(other := Celery(broker="memory://", set_as_current=False))
    assert other.send_task("work").id
    assert "give it redis=" in caplog.text


@pytest.mark.system
def test_a_backlog_behind_a_rate_limit_stays_counted(guide):
    queue = Queue(guide, None)
    queue.ledger.set_thresholds({"default": 40})
    queue.start_worker("--concurrency", 2)
    queue.run("for _ in range(30): rationed.delay()")
    assert queue.keeps(27, seconds=7)
    assert not queue.events["abandon"]


@pytest.mark.system
def test_a_backlog_stays_counted_through_a_warm_shutdown(queue):
    queue.ledger.set_thresholds({"default": 40})
    worker = queue.start_worker("--concurrency", 2)
    queue.run("for n in range(20): work.delay(seconds=5 * (n < 2))")
    eventually(lambda: queue.redis.hlen("queuetune:v1:celery:celery:holders") >= 8)
    worker.process.terminate()
    assert queue.keeps(18, seconds=9), queue.events
    worker.process.wait(30)
    queue.start_worker("--concurrency", 2)
    queue.settles_at(arrival=20, departure=20)


@pytest.mark.system
def test_a_backlog_stays_counted_with_late_acks_and_no_prefetch(guide, broker):
    queue = Queue(guide, broker, ")\napp.conf.update(task_acks_late=True")
    queue.ledger.set_thresholds({"default": 40})
    queue.start_worker("--concurrency", 2, "--prefetch-multiplier", 1)
    queue.run("for _ in range(60): refused(lambda: work.delay(seconds=0.5))")
    eventually(lambda: not queue.reconciled())
    assert queue.events["departure"] == queue.events["arrival"] == int(queue.redis.get("done"))


@pytest.mark.system
def test_a_rejection_costs_no_connection_and_senders_find_that_tasks_have_vanished(guide, broker):
    url = f"redis://127.0.0.1:{guide.ports[6379]}"
    app = Celery(broker=broker or url, backend=url, set_as_current=False)
    app.conf.task_default_queue = name = f"q{free_port()}"
    limit_queues(app, threshold=2)
    ledger = CeleryLedger(store := redis.Redis.from_url(url), "celery", name)
    pair = group(app.signature("work"), app.signature("work"), app=app)

    def connections():
        with app.producer_or_acquire() as producer:
            assert producer.connection.connected
            return producer.connection.connection, store.info()["total_connections_received"]

    def rejects_and_counts():
        for send in (pair.delay, lambda: app.send_task("work")):
            with pytest.raises(TaskRefused):
                send()
        ledger.reconcile(grace=0)
        return ledger.take()["content"]["default"]

    assert admitted(app) == 2 == rejects_and_counts()
    with app.connection() as connection:
        connection.default_channel.queue_purge(name)
    before = connections()
    eventually(lambda: not rejects_and_counts())
    assert connections() == before
    assert admitted(app) == 2


@pytest.mark.system
def test_a_backlog_under_a_key_prefix_stays_counted(guide):
    app = Celery(broker=f"redis://127.0.0.1:{guide.ports[6379]}", set_as_current=False)
    app.conf.broker_transport_options = {"global_keyprefix": "a:"}
    limit_queues(app, threshold=3)
    ledger = CeleryLedger(store := redis.Redis(port=guide.ports[6379]), "celery", "celery", "a:")
    assert admitted(app, 2) + admitted(app, 1, priority=6) == 3
    facts = "queuetune:v1:a:celery:celery:facts"
    eventually(lambda: not admitted(app) and int(store.hget(facts, "samples") or 0) >= 2)
    ledger.reconcile(grace=0)
    assert ledger.take()["content"] == {"default": 3}


@pytest.mark.system
def test_a_length_that_cannot_be_read_is_told_once_and_writes_nothing_off(guide, caplog):
    caplog.set_level(logging.INFO, "queuetune")
    app = Celery(broker=f"redis://127.0.0.1:{guide.ports[6379]}", set_as_current=False)
    app.conf.broker_transport_options = {"global_keyprefix": "a:"}
    limit_queues(app, threshold=2)
    ledger = CeleryLedger(store := redis.Redis(port=guide.ports[6379]), "celery", "celery", "a:")
    assert admitted(app, 2) == 2

    def sample():
        store.hdel("queuetune:v1:a:celery:celery:facts", "sampled_at")
        assert not admitted(app)
        ledger.reconcile(grace=0)

    store.set(urgent := "a:celery\x06\x163", "no list")
    for _ in range(3):
        sample()
    assert [each.levelname for each in caplog.records if "length" in each.message] == ["WARNING"]
    store.delete(urgent)
    sample()
    assert "can be read again" in caplog.text
    assert ledger.take()["content"] == {"default": 2}


@pytest.mark.system
@pytest.mark.parametrize("pool", ["prefork", "threads"])
def test_tasks_that_end_while_the_ledger_is_away_are_let_go(guide, pool):
    server = apps.start_redis(guide, port := free_port())
    ledger = CeleryLedger(store := redis.Redis(port=port), "celery", "celery")
    queue = Queue(guide, None, f", redis='redis://127.0.0.1:{port}'", ledger)
    worker = queue.start_worker("--pool", pool, "--concurrency", 2)
    queue.run("work.delay(seconds=2); work.delay(seconds=2)")
    eventually(lambda: store.hlen("queuetune:v1:celery:celery:holders") == 2)
    store.save()
    server.kill()
    eventually(lambda: queue.redis.get("done") == b"2" and "admitting" in worker.log.read_text())
    apps.start_redis(guide, port)
    queue.settles_at(arrival=2, departure=2)


@pytest.mark.system
def test_gevent_chords_and_beat(guide):
    beat = "{'tick': {'task': 'tasks.work', 'schedule': 0.2}}"
    queue = Queue(guide, None, f")\napp.conf.update(beat_schedule={beat}")
    queue.run("chord([work.s(seconds=0.2)] * 5, work.s()).delay()")
    worker = queue.start_worker("--pool", "gevent", "--concurrency", 50)
    queue.settles_at(arrival=6, departure=6)
    assert queue.look()["servers"] == 50
    worker.stop()
    guide.start("celery", "--app", "tasks", "beat")
    eventually(lambda: queue.look()["content"]["default"] > 4)
    assert not queue.events["drop"]


@pytest.mark.system
def test_a_task_that_outlasts_the_visibility_timeout_leaks_nothing(guide):
    options = "task_acks_late=True, broker_transport_options={'visibility_timeout': 1}"
    queue = Queue(guide, None, f")\napp.conf.update({options}")
    queue.start_worker("--concurrency", 2)
    queue.run(
        "work.delay(seconds=3); time.sleep(1.5)\n"
        "app.connection().default_channel.qos.restore_visible(interval=1)"
    )
    eventually(lambda: int(queue.redis.get("done") or 0) >= 2)
    eventually(lambda: not queue.reconciled())


def admitted(app, count=3, **options):
    sent = 0
    with suppress(TaskRefused):
        while sent < count:
            sent += bool(app.send_task("work", ignore_result=True, **options))
    return sent


@pytest.fixture
def ways(guide, tmp_path):
    """Settings that lead to a Redis, each with a database of its own."""
    key, certificate, tls, watcher = tmp_path / "key", tmp_path / "crt", free_port(), free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext"
    files = "subjectAltName=DNS:localhost", "-keyout", key, "-out", certificate
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    flags = f"--tls-port {tls} --tls-cert-file {certificate} --tls-key-file {key}"
    flags += f" --tls-auth-clients no --unixsocket {guide.socket}"
    apps.start_redis(guide, port := free_port(), *flags.split())
    (config := tmp_path / "sentinel.conf").write_text(f"sentinel monitor jobs 127.0.0.1 {port} 1\n")
    apps.start_redis(guide, watcher, config, "--sentinel")
    query = f"ssl_cert_reqs=CERT_REQUIRED&ssl_ca_certs={certificate}"
    sentinels = f"sentinel://127.0.0.1:{free_port()}/{{0}};sentinel://127.0.0.1:{watcher}/{{0}}"
    master = {"master_name": "jobs"}
    return [
        {"broker_url": f"rediss://localhost:{tls}/1?{query}"},
        {
            "broker_url": f"redis://localhost:{tls}/2",
            "broker_use_ssl": {"ssl_cert_reqs": 2, "ssl_ca_certs": str(certificate)},
        },
        {"broker_url": f"redis+socket://{guide.socket}?virtual_host=3"},
        {"broker_url": sentinels.format(4), "broker_transport_options": master},
        {"broker_url": [f"redis://127.0.0.1:{each}/5" for each in (free_port(), port)]},
        {"broker_url": "memory://", "result_backend": f"rediss://localhost:{tls}/6?{query}"},
        {
            "broker_url": "memory://",
            "result_backend": f"redis+socket://{guide.socket}?virtual_host=7",
        },
        {
            "broker_url": "memory://",
            "result_backend": sentinels.format(8),
            "result_backend_transport_options": master,
        },
    ]


@pytest.mark.system
def test_senders_and_the_agent_reach_redis_as_celery_does(ways, tmp_path, monkeypatch, caplog):
    monkeypatch.syspath_prepend(tmp_path)
    for n, settings in enumerate(ways):
        (tmp_path / f"way{n}.py").write_text(
            "from celery import Celery\nfrom queuetune.adapters.celery import limit_queues\n"
            "limit_queues(app := Celery(set_as_current=False), threshold=2)\n"
            f"app.conf.update({settings})"
        )
        importlib.invalidate_caches()
        ledger = ThroughApp(f"way{n}", "celery")(True)
        assert admitted(sys.modules.pop(f"way{n}").app) == 2, (settings, caplog.text)
        assert ledger.take()["event"] == ["arrival", "arrival", "drop"]


@pytest.mark.system
def test_the_counts_may_be_in_a_cluster(guide, caplog):
    flags = f"--cluster-enabled yes --cluster-port {free_port()} --cluster-announce-ip 127.0.0.1"
    apps.start_redis(guide, port := free_port(), *flags.split())
    (node := redis.Redis(port=port)).execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    eventually(lambda: node.cluster("info")["cluster_state"] == "ok")
    for namespace, expected in [("celery", 3), ("{celery}", 2)]:
        app = Celery(broker="memory://", set_as_current=False)
        limit_queues(app, threshold=2, redis=f"redis://127.0.0.1:{port}", namespace=namespace)
        assert admitted(app) == expected
    assert "namespace='{celery}'" in caplog.text


@pytest.mark.system
@pytest.mark.parametrize(
    "route",
    [
        {},
        {"queue": "mail"},
        {"queue": "other"},
        {"routing_key": "mail"},
        {"exchange": "jobs", "routing_key": "m"},
        {"exchange": "jobs", "routing_key": "again"},
        {"exchange": "jobs", "routing_key": "o"},
        {"exchange": "jobs", "routing_key": "m", "queue": "other"},
        {"exchange": "news", "routing_key": "feed.sport.ball", "queue": "feeds"},
        {"queue": "feeds", "routing_key": "feed.one"},
    ],
    ids=str,
)
def test_a_task_is_charged_to_the_queue_that_gets_it(guide, route):
    app = Celery(broker=f"redis://127.0.0.1:{guide.ports[6379]}", set_as_current=False)
    jobs = Exchange("jobs")
    app.conf.task_queues = [
        Declared("celery"),
        Declared("mail", [binding(jobs, "m"), binding(jobs, "again")]),
        Declared("other", jobs, "o"),
        Declared("feeds", Exchange("news", "topic"), "feed.#"),
    ]
    limit_queues(app)
    limit_queues(app, ["mail", "feeds"])
    with app.connection() as connection:
        for each in app.conf.task_queues:
            each(connection.default_channel).declare()
    assert admitted(app, 1, **route) == 1
    store = redis.Redis(port=guide.ports[6379])
    assert sum(store.llen(each.name) for each in app.conf.task_queues) == 1
    for name in ("celery", "mail", "feeds"):
        assert store.hlen(f"queuetune:v1:celery:{name}:jobs") == store.llen(name), name


@pytest.mark.system
def test_apps_with_their_own_key_prefix_are_counted_apart(guide):
    store = redis.Redis(port=guide.ports[6379])
    for prefix in ("a:", "b:"):
        app = Celery(broker=f"redis://127.0.0.1:{guide.ports[6379]}", set_as_current=False)
        app.conf.broker_transport_options = {"global_keyprefix": prefix}
        limit_queues(app, threshold=2)
        assert admitted(app) == 2
    find = AtRedis(store, "celery", "celery")
    assert not find(True).take()["event"]
    CeleryLedger(store, "celery", "celery", "b:").announce("worker", 3)
    assert find(True).take()["content"] == {"default": 2}


def test_the_agent_says_what_is_wrong_with_an_app(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "unlimited.py").write_text(
        "import celery; app = celery.Celery(set_as_current=False)"
    )
    assert "must call limit_queues" in cli.error("agent", "celery", "--app", "unlimited")
    assert "cannot load 'missing'" in cli.error("agent", "celery", "--app", "missing")
