"""What the workers of a host share, each part beside a plain count of the same."""

import mmap
import os
import random
import socket
from collections import Counter

import pytest

from queuetune.adapters.client import Gate
from queuetune.adapters.client.admission import seats
from queuetune.adapters.client.admission.backlog import Ticket
from queuetune.adapters.client.host import link, member, merge
from tests.processes import eventually, free_port


@pytest.mark.parametrize("seed", range(3))
def test_a_worker_finds_what_the_others_held_when_its_request_came(seed):
    rng, memory = random.Random(seed), mmap.mmap(-1, seats.SIZE)
    leader = seats.Seats(memory)
    workers = [seats.Seats(memory, leader.add_worker(pid)) for pid in (7, 8, 9)]
    jobs = []  # each with its worker, seat, class, route, beginning and end
    for now in range(600):
        worker, job = rng.randrange(3), rng.choice(jobs) if jobs else None
        if now == 300:
            leader.remove_worker(1)
            workers[1] = seats.Seats(memory, leader.add_worker(10))
            jobs = [each for each in jobs if each[0] != 1]
        elif not job or rng.random() < 0.36:
            names = rng.choice("ab"), rng.choice(["", "a", "x"])
            jobs.append([worker, workers[worker].take(*names, now), *names, now, None])
        elif job[5] is None:
            workers[job[0]].end(*job[1:4], now)
            job[5] = now
        else:
            workers[job[0]].free(job[1])
            jobs.remove(job)
        came, view = now - rng.randrange(20), workers[worker]
        found = [j[2:4] for j in jobs if j[0] != worker and (j[5] is None or j[5] > came)]
        assert view.found_elsewhere(came, "a", "x") == found.count(["a", "x"])
        assert view.found_elsewhere(came, "a") == sum(each[0] == "a" for each in found)
        assert view.taken_by_others >= len(found)
        running = [each for each in jobs if each[5] is None]
        assert sorted(view.began("b", "")) == [j[4] for j in running if j[2:4] == ["b", ""]]
        assert (view.running, view.workers) == (len(running), 3)


@pytest.mark.parametrize("seed", range(3))
def test_merged_events_are_in_order_and_whole_though_a_worker_lags_and_dies(seed):
    rng, merged, messages, offered = random.Random(seed), merge.Merge(), [], 0
    unsent = {worker: [] for worker in range(3)}
    for tick in range(1, 60):
        for worker, rows in list(unsent.items()):
            came, offered = (tick + rng.random()) / 10, offered + 1
            rows.append((came, "arrival", "a", 1.0, offered, None, "r", False))
            left = came + rng.uniform(0, 0.5)
            rows.append((left, "departure", "a", 1.0, offered, None, "r", False))
            if not (worker == 2 and 10 < tick < 25):
                merged.add(worker, sorted(r for r in rows if r[0] <= tick / 10), tick / 10)
                unsent[worker] = [row for row in rows if row[0] > tick / 10]
        if tick == 40:
            lost = Counter(row[1] for row in unsent.pop(1))
            merged.remove(1, tick / 10)
        messages.append(merged.take())
    for worker, rows in unsent.items():
        merged.add(worker, sorted(rows), 99.0)
    messages = list(filter(None, [*messages, merged.take()]))
    times = [time for each in messages for time in each["time"]]
    assert times == sorted(times)
    assert len(times) == 2 * (offered - lost["arrival"])
    assert (
        sum(sum(each.get("failed", ())) for each in messages) == lost["departure"] - lost["arrival"]
    )
    assert messages[-1]["content"] == {"a": 0}


def joined(app, **keys):
    """A gate that stands for a worker, and its backlog."""
    backlog = (gate := Gate("site", None, drop_cost="1s", **keys))._control.open_backlog()
    backlog.may_wait = lambda: False
    gate._control.join(app)
    return gate, backlog


def test_workers_of_one_app_count_together_and_go_on_when_their_leader_has_gone():
    app = free_port()
    (first, ones), (second, twos) = joined(app), joined(app)
    (other, others), (stated, _) = joined(free_port()), joined(app, max=500)
    with first, second, other, stated:
        eventually(lambda: ones.seats and twos.seats and others.seats and twos.seats.workers == 2)
        assert all(backlog.enter(Ticket("a", "")) for backlog in (ones, ones, twos, others))
        assert [each.seats.running for each in (ones, twos, others)] == [3, 3, 1]
        assert not stated._control._member
        leaving, staying = (first, twos) if first._control._member._leader else (second, ones)
        leaving.close()
        eventually(lambda: staying.seats.workers == 1 and staying.seats.running == staying.running)


def test_a_socket_of_another_user_is_not_joined_and_the_worker_tunes_itself(monkeypatch, caplog):
    user, address = os.geteuid(), link.address_of(free_port())
    monkeypatch.setattr(member, "address_of", lambda _: address)
    monkeypatch.setattr(os, "geteuid", lambda: user + 1)
    with socket.create_server(address, family=socket.AF_UNIX) as squatter, joined("any")[0] as gate:
        eventually(lambda: gate._control._tuning)
        with squatter.accept()[0] as connection:
            assert connection.recv(1) == b""
    assert "another user's process" in caplog.text
