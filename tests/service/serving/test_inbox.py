from queuetune.service.serving.inbox import OVERHEAD, Inbox


def test_a_flood_sheds_only_its_own_oldest_and_takes_only_its_turn():
    handled, shed = [], []
    inbox = Inbox(lambda *message: handled.append(message), shed.append, 20 * (OVERHEAD + 1))
    for number in range(100):
        inbox.put("flood", bytes([number]))
        if number in (0, 50):
            inbox.put("calm", bytes([number]))
        assert inbox.bytes <= 20 * (OVERHEAD + 1)
    inbox.work(10)
    assert set(shed) == {"flood"}
    assert len(shed) + len(handled) == 102
    assert [payload[0] for queue, payload in handled[:4] if queue == "calm"] == [0, 50]
    assert handled[-1] == ("flood", bytes([99]))
    assert inbox.bytes == 0


def test_a_queue_of_slow_messages_gets_its_share_of_time_and_not_of_turns(monkeypatch):
    handled, clock = [], [0.0]

    def handle(queue, _):
        handled.append(queue)
        clock[0] += 0.5 if queue == "slow" else 0.001

    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    inbox = Inbox(handle, None)
    for queue in ["slow", "quick"] * 100:
        inbox.put(queue, b"")
    inbox.work(1)
    assert (handled.count("slow"), handled.count("quick")) == (2, 100)
