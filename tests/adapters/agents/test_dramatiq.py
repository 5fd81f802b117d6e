"""Real producers, workers and agent, on a real Redis."""

import contextlib
import itertools
import subprocess
import sys
import threading
import time

import dramatiq
import pytest
import redis
from dramatiq.brokers.redis import RedisBroker
from dramatiq.brokers.stub import StubBroker
from dramatiq.middleware import AsyncIO

from queuetune.adapters.agents.dramatiq_ledger import DramatiqLedger as Ledger
from queuetune.adapters.agents.ledger_agent import LedgerAgent
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.admission.toll import LocalClassRules, LocalToll
from queuetune.adapters.dramatiq import AdmissionMiddleware, JobRefused
from queuetune.adapters.protocol.messages import decode_events, encode
from tests import apps
from tests.guides import Guide
from tests.plants import Job, Plant, best_fixed
from tests.processes import eventually, free_port, is_listening, program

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
        apps.start_redis(guide, port := guide.ports[6379])
        guide.redis = redis.Redis("127.0.0.1", port)
        yield guide


@pytest.mark.system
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


@pytest.mark.system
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


@pytest.mark.system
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


@pytest.mark.system
def test_a_ledger_with_events_of_a_release_that_knew_no_ids_goes_on(guide):
    ledger, key = Ledger(guide.redis, "dramatiq", "default"), "queuetune:v1:dramatiq:default"
    guide.redis.rpush(f"{key}:events", "1.000001 arrival a b")
    guide.redis.hset(f"{key}:facts", "count", 1)
    guide.redis.hset(f"{key}:jobs", "old", "1 a b")
    guide.redis.hset(f"{key}:content", "a b", 1)
    assert [ledger.offer(job, "a b", 2, forced=False) for job in "xy"] == [True, False]
    ledger.leave("departure", "old")
    message = ledger.take()
    assert message["event"] == ["arrival", "arrival", "drop", "departure"]
    assert (message["id"], message["class"]) == ([None, "x", None, "old"], ["a b"] * 4)


@pytest.fixture
def broker(guide):
    broker = RedisBroker(client=guide.redis)
    broker.add_middleware(AdmissionMiddleware(threshold=2))
    return broker


@pytest.fixture
def start_worker(broker):
    workers = []

    def start(threads):
        workers.append(dramatiq.Worker(broker, worker_threads=threads))
        workers[-1].start()

    yield start
    for worker in workers:
        worker.stop()


@pytest.mark.system
def test_what_an_async_actor_sends_is_never_refused(broker, start_worker):
    broker.add_middleware(AsyncIO())
    done = []
    child = dramatiq.actor(done.append, actor_name="child", broker=broker)

    @dramatiq.actor(broker=broker, max_retries=0)
    async def parent():
        for number in range(5):
            child.send(number)

    parent.send()
    start_worker(1)
    eventually(lambda: done == [0, 1, 2, 3, 4], 10)


@pytest.mark.system
def test_an_error_is_reported_as_a_failure_unless_it_was_meant(guide, broker, start_worker):
    errors = [OSError, None, KeyError, dramatiq.Retry, dramatiq.RateLimitExceeded, ValueError]

    @dramatiq.actor(broker=broker, max_retries=0, throws=KeyError)
    def troubled(number):
        if errors[number]:
            raise errors[number]("trouble")

    dramatiq.group([troubled.message(n) for n in range(len(errors))], broker=broker).run()
    ledger = Ledger(guide.redis, "dramatiq", "default")
    assert ledger.take()["failed"] == [False] * 6
    start_worker(1)
    eventually(lambda: not guide.redis.exists("queuetune:v1:dramatiq:default:jobs"))
    batch = decode_events(encode(ledger.take())).batch
    assert batch.failed.tolist() == [True, False, False, False, False, True]


@pytest.mark.system
def test_a_group_is_sent_whole_or_not_at_all(broker):
    work, free = (
        dramatiq.actor(lambda: None, actor_name=name, queue_name=name, broker=broker)
        for name in ("default", "free")
    )

    def group(*children):
        return dramatiq.group(children, broker=broker)

    steps = dramatiq.pipeline([work.message(), work.message()], broker=broker)
    five = group(work.message(), group(work.message(), work.message()), steps, work.message())
    five.run()
    for send in (five.run, work.send):
        with pytest.raises(JobRefused):
            send()
    assert broker.client.llen("dramatiq:default") == 5
    group(free.message(), work.message()).run()
    assert broker.client.llen("dramatiq:default") == 6


@pytest.mark.system
def test_a_worker_is_woken_and_takes_no_more_jobs_than_it_has_threads(
    broker, start_worker, monkeypatch
):
    monkeypatch.setattr("queuetune.adapters.agents.dramatiq_worker.LONGEST_WAIT", 4)
    started, go = [], threading.Semaphore(0)

    @dramatiq.actor(broker=broker)
    def work(number):
        started.append(number)
        go.acquire(timeout=20)

    start_worker(1)
    eventually(lambda: any(each["cmd"] == "blpop" for each in broker.client.client_list()))
    work.send(1)
    work.send(2)
    eventually(lambda: started == [1], 2)
    time.sleep(0.2)
    assert broker.client.llen("dramatiq:default") == 1
    go.release(2)
    eventually(lambda: started == [1, 2], 2)


@pytest.mark.system
def test_workers_are_scaled_and_the_service_knows_only_the_price(tmp_path):
    jobs, seen = apps.load(1, 20, [30, 30, 90, 90], 0.1), []
    with apps.job_queue(tmp_path, drop_cost=1) as guide:
        metric = guide.service.metric
        apps.start_worker(guide, 1, processes=2)

        def scale():
            time.sleep(8.5)
            seen.extend([metric("servers", origin="stated"), apps.start_worker(guide, 6)])

        outcome = apps.send_all(guide, jobs, 1, scale)
        assert (seen[0], metric("servers", origin="stated")) == (2, 8)
        assert 0.05 < metric("latency_seconds", percentile="50") < 0.6
        seen[1].kill()
        eventually(lambda: metric("servers") == 2)
    ideal = [Job(time, n, work) for n, (time, work) in enumerate(jobs)]
    assert outcome.cost < 1.7 * best_fixed(Plant({0: 2, 9: 8}), ideal, {"a": 1})[1]


def start_agent(guide, url, *flags):
    apps.serve(guide, 1)
    broker = f"mqtt://127.0.0.1:{guide.ports[1883]}"
    agent = guide.start(
        "queuetune", "agent", "dramatiq", "--redis", url, "--broker", broker, *flags
    )
    agent.wait_for(lambda: guide.service.metric("queues"))
    return agent


@pytest.mark.system
def test_the_agent_follows_a_sentinel_to_the_new_master(guide, tmp_path, cli):
    first, second, watcher = guide.ports[6379], free_port(), free_port()
    guide.redis.config_set("repl-diskless-sync-delay", 0)
    apps.start_redis(guide, second, "--replicaof", "127.0.0.1", first)
    replica = redis.Redis("127.0.0.1", second)
    eventually(lambda: replica.info()["master_link_status"] == "up")
    error = cli.error("agent", "dramatiq", "--redis", f"redis://127.0.0.1:{second}")
    assert "is a replica" in error
    (config := tmp_path / "sentinel.conf").write_text(
        f"sentinel monitor jobs 127.0.0.1 {first} 1\n"
    )
    guide.start(
        program("redis-server"), config, "--sentinel", "--port", watcher, "--bind", "127.0.0.1"
    )
    eventually(lambda: is_listening(watcher))
    start_agent(guide, f"sentinel://127.0.0.1:{free_port()},127.0.0.1:{watcher}/jobs")

    def fail_over():
        try:
            return redis.Redis("127.0.0.1", watcher).execute_command("SENTINEL FAILOVER jobs")
        except redis.ResponseError:  # It does not know the replica yet.
            return False

    eventually(fail_over)
    eventually(lambda: replica.info()["role"] == "master")
    Ledger(replica, "dramatiq", "default").offer("job", "a", 0, forced=False)
    eventually(lambda: guide.service.metric("events_total", event="drop") == 1)


@pytest.mark.system
def test_a_cluster_works_with_the_namespace_that_it_asks_for(guide, cli):
    ports, bus = [free_port(), free_port()], [free_port(), free_port()]
    for n, port in enumerate(ports):
        flags = f"--cluster-enabled yes --cluster-port {bus[n]} --cluster-config-file {n}.conf"
        apps.start_redis(guide, port, *flags.split())
    nodes = [redis.Redis("127.0.0.1", port) for port in ports]
    for n, node in enumerate(nodes):
        node.execute_command("CLUSTER", "ADDSLOTSRANGE", 8192 * n, 8192 * n + 8191)
    nodes[0].execute_command("CLUSTER", "MEET", "127.0.0.1", ports[1], bus[1])
    eventually(lambda: all(node.cluster("info")["cluster_state"] == "ok" for node in nodes))
    client = redis.RedisCluster("127.0.0.1", ports[0])
    url = f"redis://127.0.0.1:{ports[client.keyslot('dramatiq') < 8192]}"  # the other node
    assert "--namespace '{dramatiq}'" in cli.error("agent", "dramatiq", "--redis", url)

    start_agent(guide, url, "--namespace", "{dramatiq}")
    broker = RedisBroker(client=client, namespace="{dramatiq}")
    broker.add_middleware(AdmissionMiddleware())
    dramatiq.actor(lambda: None, actor_name="work", broker=broker).send()
    (worker := dramatiq.Worker(broker, worker_threads=3)).start()
    try:
        eventually(lambda: guide.service.metric("events_total", event="departure") == 1)
        eventually(lambda: guide.service.metric("servers") == 3)
    finally:
        worker.stop()


def test_on_a_broker_that_is_not_redis_jobs_still_run():
    broker, done = StubBroker(), []
    broker.add_middleware(AdmissionMiddleware())
    dramatiq.actor(done.append, actor_name="work", broker=broker).send(1)
    (worker := dramatiq.Worker(broker, worker_timeout=50)).start()
    eventually(lambda: done == [1], 10)
    worker.stop()


@pytest.mark.system
def test_the_agent_admits_all_beyond_its_max_and_restores_the_starting_threshold(guide):
    ledger, jobs = Ledger(guide.redis, "dramatiq", "default"), map(str, itertools.count())
    agent = LedgerAgent(lambda _: ledger, CommandFilter(1, 6), dry_run=False)
    ledger.announce("worker", 1)
    for version, (switch, admitted) in enumerate([("no", 2), ("admit_all", 9), ("restore", 5)]):
        agent._obey(encode({"version": version, "thresholds": {"a": 2}, switch: True}))
        ids = list(itertools.islice(jobs, 9))
        assert sum(ledger.offer(id, "a", 5, False) for id in ids) == admitted
        ledger.leave("departure", *ids)


@pytest.mark.system
def test_with_no_worker_no_job_is_rejected_and_the_agent_says_so(guide):
    (broker := RedisBroker(client=guide.redis)).add_middleware(AdmissionMiddleware())
    work = dramatiq.actor(lambda: None, actor_name="work", broker=broker)
    ledger = Ledger(guide.redis, "dramatiq", "default")
    ledger.set_thresholds({"default": 5})
    for _ in range(500):
        work.send()
    message = ledger.take()
    assert (message["servers"], message["thresholds"]) == (0, {"default": 10**12})
    ledger.announce("worker", 1)
    with pytest.raises(JobRefused):
        work.send()


@pytest.mark.system
@pytest.mark.parametrize(
    ("threads", "threshold", "high", "settings", "admitted"),
    [
        (0, 7, None, {}, 7),
        (0, None, 8, {}, 8),
        (0, None, None, {"max": {"a": 9}}, 9),
        (0, 7, None, {"min": {"a": 20}, "max": {"a": 20}}, 20),
        (1, None, None, {}, 100),
        (1, None, None, {"shadow": True, "max": {"a": 9}}, 150),
        (1, 7, None, {"shadow": True}, 7),
    ],
)
def test_with_no_worker_or_in_shadow_mode_only_stated_limits_hold(
    guide, threads, threshold, high, settings, admitted
):
    (ledger := Ledger(guide.redis, "dramatiq", "default")).announce("worker", threads)
    agent = LedgerAgent(lambda _: ledger, CommandFilter(1, high), dry_run=False)
    agent._note_settings(settings)
    agent._apply(None)
    assert sum(ledger.offer(str(n), "a", threshold, False) for n in range(150)) == admitted


@pytest.mark.system
def test_the_ledger_applies_a_toll_with_the_actors_name_as_the_hint(guide, broker):
    quick, slow = (
        dramatiq.actor(lambda: None, actor_name=n, broker=broker) for n in ("quick", "slow")
    )
    ledger = Ledger(guide.redis, "dramatiq", "default")
    ledger.announce("worker", 1)
    class_rules = LocalClassRules(0, 5, 1, (2.0, 1.0), {"quick": (0.25, 2.6)}, 0, [])
    ledger.set_toll(LocalToll(1, {"default": class_rules}))

    def send(*actors):
        for actor in actors:
            with contextlib.suppress(JobRefused):
                actor.send()
        return ledger.take()

    message = send(slow, slow, quick, quick, quick, quick)
    assert message["event"] == ["arrival", "drop", "arrival", "arrival", "arrival", "drop"]
    assert (message["hint"], message["tolled"]) == (["slow"] * 2 + ["quick"] * 4, True)
    ledger.leave("departure", message["id"][0])
    assert send(slow, quick, quick)["event"] == ["departure", "arrival", "drop", "drop"]
    ledger.set_toll(None)
    ledger.set_thresholds({"default": 5})
    message = send(slow, quick)
    assert (message["event"], message["tolled"]) == (["arrival", "drop"], False)
