"""Real programs on free loopback ports, and a plain MQTT client to talk to them."""

import contextlib
import functools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import paho.mqtt.client as paho
import pytest
from prometheus_client.parser import text_string_to_metric_families

QUEUETUNE = str(Path(sys.executable).parent / "queuetune")
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@functools.cache
def _ports(pid):
    """Processes that run side by side start far apart."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    first = int(worker.removeprefix("gw")) % 4 * 5000 if worker else pid % 50 * 400
    return iter(range(12_000 + first, 32_000))


may_use_programs = True  # conftest.py sets it for each test, by its mark


def program(name, folder=""):
    assert may_use_programs, f"mark this test `system`, since it needs {name}"
    found = shutil.which(name, path=f"{folder}:{os.environ['PATH']}:/usr/sbin:/sbin")
    if found is None:
        pytest.skip(f"{name} is not installed")
    return found


def free_port():
    """A new one each time, below those that the system hands to outgoing connections."""
    for port in _ports(os.getpid()):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no free port is left")


def eventually(condition, seconds=30):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} did not come true"
        time.sleep(0.02)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def fetch(url, data=None, headers=None, method=None):
    """The status and text; status 0 if nothing listens."""
    try:
        request = urllib.request.Request(url, data, headers or {}, method=method)
        with HTTP.open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Process:
    def __init__(self, log, *command, **options):
        self.log, self.command, self._options = log, [str(part) for part in command], options
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, start_new_session=True, **self._options
            )

    def wait_for(self, condition, seconds=90):
        def check():
            assert self.process.poll() is None, self.log.read_text()
            return condition()

        return eventually(check, seconds)

    def stop(self):
        self.process.terminate()
        return self.process.wait(20)

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)  # Its own session: it and its children.
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Mosquitto(Process):
    def __init__(self, folder, config="allow_anonymous true\nmax_queued_messages 0"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        path = folder / "mosquitto.conf"
        # As root it would change to a user who cannot read the test's files.
        user = "user root\n" if os.geteuid() == 0 else ""
        path.write_text(f"{user}set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{config}\n")
        super().__init__(folder / "mosquitto.log", program("mosquitto"), "-c", path)

    def start(self):
        super().start()
        self.wait_for(lambda: is_listening(self.port))


class Serve(Process):
    def __init__(self, log, *flags):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        super().__init__(log, QUEUETUNE, "serve", "--metrics-port", self.port, *flags)

    def get(self, path):
        return fetch(self.url + path)

    def wait_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200)

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the matching series. `klass` stands for the label `class`."""
        wanted = {key.replace("klass", "class"): value for key, value in labels.items()}.items()
        name = f"queuetune_{name}"
        return sum(s.value for s in self.samples() if s.name == name and wanted <= s.labels.items())

    def logged(self, event):
        lines = [json.loads(line) for line in self.log.read_text().splitlines()]
        return [line for line in lines if line["event"] == event]


class Client:
    def __init__(self, port, *topics, prepare=None):
        self.received = []
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscribed = threading.Semaphore(0)
        self._client.on_subscribe = lambda *_: subscribed.release()
        self._client.on_message = lambda _client, _data, message: self.received.append(message)
        # Also after a first attempt that fails, as one may while NATS sets up its MQTT streams.
        self._client.on_connect = lambda *_: [self._client.subscribe(each, 1) for each in topics]
        if prepare:
            prepare(self._client)
        self._client.connect("127.0.0.1", port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.loop_start()
        for _ in topics:
            assert subscribed.acquire(timeout=30)

    def send(self, topic, message, retain=False, wait=True):
        payload = message if isinstance(message, bytes) else json.dumps(message)
        sent = self._client.publish(topic, payload, qos=1, retain=retain)
        if wait:
            sent.wait_for_publish(30)

    def on(self, topic):
        return [json.loads(each.payload) for each in list(self.received) if each.topic == topic]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
