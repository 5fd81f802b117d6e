"""The tc agent, on the real kernel."""

import re
import subprocess
import sys
import time

import numpy as np
import pytest

from queuetune.adapters.agents.tc.counters import Unfolder
from queuetune.adapters.agents.tc.netlink import Fifo, Reading
from queuetune.estimator import Event
from tests.guides import Guide
from tests.namespaces import linked_namespace
from tests.processes import eventually
from tests.reference import bursty
from tests.support import batch_of, watch

PACKETS = (
    bursty(1, 8000, [1.1], burst=500).time / 1000
)  # 8 seconds; the link takes 1,000 per second


def cost_of_traffic(router, folder):
    """From the kernel's counters, as tc prints them; and the limits seen."""
    sender, _ = router.sender(PACKETS, folder)
    samples, dropped = [], router.fifo()["drops"]
    while sender.poll() is None or samples[-1][1]["qlen"]:
        samples.append((time.monotonic(), router.fifo()))
        time.sleep(0.02)
    seconds = np.trapezoid([each["qlen"] for _, each in samples], [at for at, _ in samples])
    limits = {each["options"]["limit"] for _, each in samples}
    return seconds + 0.05 * (samples[-1][1]["drops"] - dropped), limits


def wait_for_queue(guide, router):
    url = f"{guide.service.url}/api/queues"
    eventually(
        lambda: "eth0" in router.run(f"curl -s --noproxy * --retry-connrefused --retry 9 {url}"), 90
    )


@pytest.mark.system
def test_the_guide_lowers_the_cost_and_restores_the_limit(tmp_path):
    with linked_namespace() as router, Guide("guides/tc.md", tmp_path, router.prefix) as guide:
        shape, start = guide.blocks("sh")
        guide.run(shape)
        default_cost, _ = cost_of_traffic(router, tmp_path)
        guide.run(start)
        wait_for_queue(guide, router)
        cost, limits = cost_of_traffic(router, tmp_path)
        assert min(limits) < 100
        assert cost < 0.5 * default_cost
        assert guide.processes[-1].stop() == 0
        assert router.fifo()["options"]["limit"] == 1000


@pytest.mark.system
@pytest.mark.parametrize("dry_run", [False, True])
def test_a_bfifo_is_tuned_in_bytes_unless_the_run_is_dry(tmp_path, dry_run):
    with linked_namespace() as router, Guide("guides/tc.md", tmp_path, router.prefix) as guide:
        router.shape("8mbit", "bfifo limit 500000")
        flags = "--unit", "size", "--drop-cost", "50ms", "--metrics-port", guide.ports[9817]
        service = guide.start("queuetune", "serve", *flags)
        agent = guide.start("queuetune", "agent", "tc", "--dev", "eth0", *["--dry-run"] * dry_run)
        wait_for_queue(guide, router)
        router.sender(PACKETS[PACKETS < 3], tmp_path)[0].wait()
        assert (router.fifo()["options"]["limit"] < 200_000) != dry_run
        assert ("would set the limit" in agent.log.read_text()) == dry_run
        assert "skipped" not in service.log.read_text()


def test_a_device_without_a_fifo_is_named(cli):
    assert "lo has no pfifo or bfifo" in cli.error("agent", "tc", "--dev", "lo")
    assert "no device 'nowhere0'" in cli.error("agent", "tc", "--dev", "nowhere0")


def test_readings_of_a_simulated_queue_give_its_gradient_also_across_a_wrap():
    batch = batch_of(bursty(1, 200_000, [0.9], spread=0.0), [20])
    times = np.arange(0, batch.time[-1], 1.0)
    came, dropped, sent = (np.searchsorted(batch.time[batch.event == e], times) for e in range(3))
    columns = times, sent, (sent - 5000) % 2**32, dropped, came - sent, came - sent
    first, *rest = (Reading(*row, 20) for row in zip(*columns, strict=True))
    controller, window = watch(Unfolder(first, sized=False).unfold(rest))
    assert not any(controller.faults.values())
    assert window.derivatives[:2] == pytest.approx(watch(batch)[1].derivatives[:2], rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_packet_that_passes_at_once_is_in_flight_for_its_sending_time(seed):
    """The link sends a million bytes per second. No reading sees a packet in the fifo."""
    rng, times = np.random.default_rng(seed), np.arange(4000) / 2000
    sizes = rng.integers(100, 1500, len(times)) * (rng.random(len(times)) < 0.2)
    sizes[:10] = 0
    columns = times, sizes.cumsum(), (sizes > 0).cumsum()
    first, *rest = (Reading(*row, 0, 0, 0, 9000) for row in zip(*columns, strict=True))
    batch = Unfolder(first, sized=True).unfold(rest, link_rate=1e6)
    came, left = batch.event == Event.ARRIVAL, batch.event == Event.DEPARTURE
    seconds = batch.time[left] - batch.time[came]
    assert batch.size[came].tolist() == sizes[sizes > 0].tolist()
    assert (seconds > 0.999 * batch.size[came] / 1e6).all()
    assert seconds.sum() == pytest.approx(sizes.sum() / 1e6, rel=0.05)


@pytest.mark.system
def test_the_rate_is_the_ceil_of_the_class_above_the_fifo():
    program = f"from {Fifo.__module__} import Fifo; print(Fifo('eth0').link_rate())"
    with linked_namespace() as router:

        def rate():
            return float(subprocess.check_output([*router.prefix, sys.executable, "-c", program]))

        router.shape("8mbit ceil 16mbit", "pfifo limit 20")
        router.run("tc class add dev eth0 parent 1: classid 1:5 htb rate 1mbit")
        assert rate() == 2e6
        router.run("tc class change dev eth0 classid 1:10 htb rate 80gbit quantum 1514")
        assert rate() == 1e10  # It needs more than 32 bits.
        router.run("tc qdisc replace dev eth0 root handle 2: pfifo")
        assert rate() == np.inf


def start(guide, router, *flags, handles=("10:",)):
    guide.start("queuetune", "serve", "--metrics-port", guide.ports[9817], *flags)
    for handle in handles:
        guide.start("queuetune", "agent", "tc", "--dev", "eth0", "--handle", handle)
    wait_for_queue(guide, router)


def metric(guide, router, pattern):
    text = router.run(f"curl -s --noproxy * {guide.service.url}/metrics")
    return sum(map(float, re.findall(rf"(?m)^queuetune_{pattern}.* (\S+)$", text)))


@pytest.mark.system
@pytest.mark.parametrize("bucket", ["", "burst 15k cburst 15k"])
def test_a_quiet_link_loses_no_packet_and_gets_the_default_price_of_its_rate(tmp_path, bucket):
    """A packet takes 2.5 ms to send, though the bucket's tokens let it pass the fifo at once."""
    with linked_namespace() as router, Guide("guides/tc.md", tmp_path, router.prefix) as guide:
        router.shape(f"400000bps {bucket}", "pfifo limit 1000")
        start(guide, router)
        times = np.random.default_rng(1).exponential(1 / 150, 900).cumsum()
        router.sender(times, tmp_path)[0].wait()
        assert router.fifo()["drops"] == 0
        assert metric(guide, router, "drop_cost") == pytest.approx(100 * 0.0025, rel=0.4)
        assert metric(guide, router, 'doubt.*cause="servers"') == 0


@pytest.mark.system
@pytest.mark.parametrize("segments", [1, 9])
def test_buffers_are_counted_and_not_their_segments(tmp_path, segments):
    times = bursty(1, 1500, [0.95], burst=100).time / 400
    with linked_namespace() as router, Guide("guides/tc.md", tmp_path, router.prefix) as guide:
        router.shape(f"{400_000 * segments}bps", "pfifo limit 20")
        start(guide, router, "--fixed")
        router.sender(times, tmp_path, segments=segments)[0].wait()
        time.sleep(0.5)
        kernel = router.fifo()
        assert kernel["packets"] == segments * (len(times) - kernel["drops"])
        arrivals = metric(guide, router, 'events_total.*event="arrival"')
        # Until a backlog has shown how large the buffers are, their segments are counted.
        assert arrivals == pytest.approx(len(times) - kernel["drops"], rel=0.3 * (segments > 1))


@pytest.mark.system
@pytest.mark.parametrize(("frame", "segments"), [(1400, 40), (9000, 1)])
def test_a_bfifo_keeps_room_for_its_largest_buffers(tmp_path, frame, segments):
    with (
        linked_namespace("mtu 9000" * (frame > 1514)) as router,
        Guide("guides/tc.md", tmp_path, router.prefix) as guide,
    ):
        router.shape(f"{frame * segments * 250}bps", "bfifo limit 500000")
        start(guide, router, "--unit", "size", "--max", "100")
        router.sender(np.arange(100) / 200, tmp_path, frame=200)[0].wait()
        eventually(lambda: router.fifo()["options"]["limit"] < 20_000)
        before = router.fifo()["drops"]
        router.sender(np.arange(100) / 50, tmp_path, frame, segments)[0].wait()
        assert router.fifo()["drops"] - before <= 2 * (segments > 1)
        assert router.fifo()["options"]["limit"] >= 2 * frame * segments


@pytest.mark.system
def test_the_transmit_queues_of_a_device_are_replicas(tmp_path):
    with (
        linked_namespace("numtxqueues 2 numrxqueues 2") as router,
        Guide("guides/tc.md", tmp_path, router.prefix) as guide,
    ):
        router.run("tc qdisc add dev eth0 root handle 1: mq")
        for n in (1, 2):
            router.run(f"tc qdisc add dev eth0 parent 1:{n} handle 1{n}: pfifo limit 50")
        unsure = guide.start("queuetune", "agent", "tc", "--dev", "eth0")
        assert unsure.process.wait(60) == 2
        assert "run an agent for each" in unsure.log.read_text()
        start(guide, router, "--max", "7", handles=("11:", "12:"))
        eventually(lambda: "give the service a --drop-cost" in guide.processes[-1].log.read_text())

        def both_have_had_packets():  # Each sender's port decides its transmit queue.
            router.sender(np.arange(50) / 200, tmp_path)[0].wait()
            return metric(guide, router, "replicas") == 2

        eventually(both_have_had_packets, 60)
        eventually(lambda: router.run("tc qdisc show dev eth0").count("limit 7p") == 2)
