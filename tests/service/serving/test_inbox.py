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
