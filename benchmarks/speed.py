"""Replay and the estimator, each beside a peer measured in the same run."""

import compileall
import inspect
import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import polars as pl
import simpy

from queuetune.adapters.client import Gate
from tests.processes import QUEUETUNE, Client, Mosquitto, Process, Serve, eventually
from tests.reference import poisson

JOBS, PIECE = 5_000_000, 1_000_000
REPEATS = 3  # the best counts, for us and for the peer


def write_trace(path, jobs):
    with path.open("wb") as file:
        for piece in range(jobs // PIECE):
            traffic = poisson(piece, PIECE, 0.9, classes=2)
            columns = {
                "time": (traffic.time / traffic.time[-1] + piece) * PIECE / 90,
                "class": np.array(["web", "batch"])[traffic.klass],
                "size": traffic.service / 100,
            }
            pl.DataFrame(columns).write_csv(file, include_header=not piece, float_precision=6)


def timed(*command):
    """Seconds and peak megabytes of a whole process."""
    # A child's peak starts from its parent's, so a small process stands between.
    script = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", script, *command]).split()
    return float(seconds), float(kilobytes) / 1024


def simpy_rate(jobs=100_000):
    """Jobs per second of the bare queue, in the usual form: a process for each job."""
    traffic, world = poisson(0, jobs, 0.9, classes=2), simpy.Environment()
    server, content = simpy.Resource(world), [0, 0]

    def job(klass, service):
        with server.request() as turn:
            yield turn
            yield world.timeout(service)
        content[klass] -= 1

    def source(rows):
        for gap, klass, service in rows:
            yield world.timeout(gap)
            if content[klass] < 10:
                content[klass] += 1
                world.process(job(klass, service))

    columns = np.diff(traffic.time, prepend=0), traffic.klass, traffic.service
    world.process(source(zip(*(each.tolist() for each in columns), strict=True)))
    began = time.perf_counter()
    world.run()
    return jobs / (time.perf_counter() - began)


def replay_table():
    """The peer runs before and after each run of ours, since the machine's speed drifts."""
    yield ["", "Jobs per second", "Times SimPy", "Peak memory"]
    # As pip does, but not for an editable install.
    compileall.compile_dir(Path(inspect.getfile(Gate)).parents[2], quiet=1)
    peers = [simpy_rate()]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "jobs.csv"
        for jobs, repeats in ((JOBS, 5), (10 * JOBS, 1)):
            write_trace(path, jobs)
            os.sync()
            runs = []
            for _ in range(repeats):
                seconds, peak = timed(QUEUETUNE, "replay", path, "--json")
                peers.append(simpy_rate())
                runs.append((jobs / seconds, jobs / seconds / np.mean(peers[-2:]), peak))
            (rate, ratio, peak), low, high = np.quantile(runs, [0.5, 0, 1], axis=0)
            yield [
                f"`replay --json`, {jobs // PIECE} million jobs",
                f"{rate:,.0f}",
                f"{ratio:.1f} ({low[1]:.1f} to {high[1]:.1f})",
                f"{peak:.0f} MB ({low[2]:.0f} to {high[2]:.0f})",
            ]
    yield ["SimPy, the bare queue", f"{np.median(peers):,.0f}", "1", ""]


TARIFF = {"min": 0, "max": 99, "total": 9, "usual": [1, 9], "labels": {}, "first_step": 0}
TOLL = {
    "version": 1,
    "thresholds": {"default": 9},
    "toll": {"free": 1, "classes": {"default": TARIFF | {"steps": [[1, 9]] * 40}}},
}


def client_table():
    """Processor time of the whole process, so with the thread that sends the events."""
    yield ["For each job", "Microseconds", "Times the peer"]
    jobs, semaphore = 200_000, threading.BoundedSemaphore(100)

    def cost(job):
        began = time.process_time()
        for _ in range(jobs // 5000):
            for _ in range(5000):
                job()
            time.sleep(0.03)
        return (time.process_time() - began) / jobs * 1e6

    def with_semaphore():
        with semaphore:
            pass

    def with_job():
        with gate.job():
            pass

    def with_toll():
        with gate.job(hint=1500):
            pass

    def admit_and_done():
        gate.admit()
        gate.done()

    peer = min(cost(with_semaphore) for _ in range(REPEATS))
    yield ["`threading.BoundedSemaphore`", f"{peer:.2f}", "1"]
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        gate = Gate("bench", broker.url, fixed=True)  # Or it would tune itself, with no service.
        eventually(lambda: gate.connected)
        ways = {"`with gate.job()`": with_job, "`admit` and `done`": admit_and_done}
        for name, job in (ways | {"`with gate.job(hint=1500)` under a toll": with_toll}).items():
            if job is with_toll:
                with Client(broker.port) as client:
                    client.send("queuetune/bench/thresholds", TOLL)
                eventually(lambda: gate.thresholds == TOLL["thresholds"])
            ours = min(cost(job) for _ in range(REPEATS))
            yield [f"{name}, with reporting", f"{ours:.2f}", f"{ours / peer:.1f}"]
        gate.close()


QUEUES, SMALL_BATCH, MESSAGES_PER_SECOND = 200, 20, 1000
ROUNDS = 60  # that are timed, each of one message from every queue
# A new queue has short windows, which cost more. So each first sends a minute in large messages.
EARLIER_EVENTS, LARGE_BATCH = 12_000, 1000


def gate_messages(first, last, size):
    """These events of one gate, whose 100 jobs a second each take about 50 ms."""
    rng, jobs = np.random.default_rng(1), EARLIER_EVENTS
    came = rng.exponential(0.01, jobs).cumsum()
    order = (times := np.r_[came, came + rng.gamma(4, 0.0125, jobs)]).argsort()
    content = np.where(order < jobs, 1, -1).cumsum()
    for start in range(first, last, size):
        part = order[start : start + size]
        message = {
            "source": "gate",
            "replica": "gate",
            "seq": start,
            "time": times[part].tolist(),
            "event": np.where(part < jobs, "arrival", "departure").tolist(),
            "id": (part % jobs).tolist(),
            "content": {"default": int(content[start + size - 1])},
            "thresholds": {"default": 100},
        }
        yield json.dumps(message).encode()


def processor_seconds(pid):
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def wait_until_idle(pid):
    before = -1
    while (now := processor_seconds(pid)) > before + 0.05:
        before = now
        time.sleep(1)


def send_rounds(client, messages, topics):
    began = time.monotonic()
    for number, (message, queue) in enumerate(itertools.product(messages, range(QUEUES))):
        time.sleep(max(began + number / MESSAGES_PER_SECOND - time.monotonic(), 0))
        for each in topics:
            client.send(each.format(queue), message, wait=False)


def queues_table():
    """Processor time of two processes that receive the same messages at the same time."""
    yield ["For each message", "Microseconds", "Times the peer"]
    earlier = list(gate_messages(0, EARLIER_EVENTS, LARGE_BATCH))
    timed = gate_messages(EARLIER_EVENTS, EARLIER_EVENTS + ROUNDS * SMALL_BATCH, SMALL_BATCH)
    topic = "queuetune/q{}/events"
    with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
        flags = "--broker", broker.url, "--log-level", "warning"
        bare = sys.executable, "-m", "benchmarks.live", broker.port, 10**9
        with (
            Serve(folder / "serve.log", *flags) as service,
            Process(folder / "bare.log", *bare) as peer,
            Client(broker.port) as client,
        ):
            service.wait_ready()
            peer.wait_for(peer.log.read_text)
            send_rounds(client, earlier, [topic])
            eventually(lambda: service.metric("messages_total") == QUEUES * len(earlier), 300)
            pids = peer.process.pid, service.process.pid
            before = np.array([processor_seconds(pid) for pid in pids])
            send_rounds(client, timed, [topic, "bare/events"])
            wait_until_idle(service.process.pid)  # Asking for its metrics would count as its work.
            spent = [processor_seconds(pid) for pid in pids] - before
            assert service.metric("messages_total") == QUEUES * (len(earlier) + ROUNDS)
    theirs, ours = spent / (QUEUES * ROUNDS) * 1e6
    yield ["Bare aiomqtt subscriber", f"{theirs:.0f}", "1"]
    case = f"`serve`, {QUEUES} queues, {SMALL_BATCH} events a message"
    yield [case, f"{ours:.0f}", f"{ours / theirs:.1f}"]


TABLES = {
    "speed-queues": queues_table,
    "speed-replay": replay_table,
    "speed-client": client_table,
}
