"""Two network namespaces of our own, joined by a veth pair, and bursty UDP between them."""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.processes import program

SENDER, RECEIVER = "192.0.2.1", "192.0.2.2"
FRAME, HEADERS = 1000, 42  # bytes


class Namespace:
    def __init__(self, name):
        self.prefix = [program("ip"), "netns", "exec", name]

    def run(self, line):
        return subprocess.check_output([*self.prefix, *line.split()], text=True)

    def shape(self, rate, fifo):
        self.run("tc qdisc add dev eth0 root handle 1: htb default 10")
        self.run(f"tc class add dev eth0 parent 1: classid 1:10 htb rate {rate} quantum 1514")
        self.run(f"tc qdisc add dev eth0 parent 1:10 handle 10: {fifo}")

    def fifo(self):
        return json.loads(self.run("tc -s -j qdisc show dev eth0"))[1]

    def sender(self, times, folder, frame=FRAME, segments=1):
        """A process that sends a buffer at each time, and then writes when it really did."""
        path = folder / f"{self.prefix[-1]}.npy"
        np.save(path, times)
        command = [*self.prefix, sys.executable, "-m", __name__, path, str(frame), str(segments)]
        return subprocess.Popen(command, cwd=Path(__file__).parent.parent), path


@contextmanager
def linked_namespace(options=""):
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    ip, names = program("ip"), [f"queuetune-{secrets.token_hex(4)}" for _ in range(2)]
    try:
        for name in names:
            if subprocess.run([ip, "netns", "add", name]).returncode:
                pytest.skip("cannot create a network namespace")
        near, far = map(Namespace, names)
        near.run(
            f"ip link add eth0 {options} type veth "
            f"peer name eth0 {options} address 02:00:00:00:00:02 netns {names[1]}"
        )
        for side, address in ((near, SENDER), (far, RECEIVER)):
            side.run(f"ip address add {address}/24 dev eth0")
            side.run("ip link set eth0 up addrgenmode none")
            side.run("ip link set lo up")
        # Not the far end's address, so it drops each frame at once and spares the processor.
        near.run(f"ip neighbour add {RECEIVER} lladdr 02:00:00:00:00:03 dev eth0")
        yield near
    finally:
        for name in names:
            subprocess.run([ip, "netns", "delete", name])


def send(path, frame, segments):
    sent, payload = [], bytes((frame - HEADERS) * segments)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, 32, 2**26)  # SO_SNDBUFFORCE: the qdisc must fill first.
        udp.setsockopt(socket.SOL_UDP, 103, (frame - HEADERS) * (segments > 1))  # UDP_SEGMENT
        udp.bind((SENDER, 0))  # Fails anywhere but in our namespace.
        udp.connect((RECEIVER, 9))
        began = time.monotonic()
        for due in (np.load(path) + began).tolist():
            while (wait := due - time.monotonic()) > 0:
                if wait > 3e-4:
                    time.sleep(wait - 2e-4)
            sent.append(time.monotonic())
            udp.send(payload)
    np.save(path, sent)


if __name__ == "__main__":
    send(sys.argv[1], *map(int, sys.argv[2:]))
