"""The player of a trace, as the queue that commands reach."""

import json
import time

from queuetune.adapters.agents.player import Player
from queuetune.adapters.client.transport.address import Broker


def test_a_version_from_the_future_locks_out_no_later_command():
    player, now = Player(Broker("127.0.0.1", 1), "q", 1.0, 0.0), int(1000 * time.time())
    for limit, version in enumerate([2**53 - 1, now, now, now - 1, now + 1]):
        command = json.dumps({"version": version, "thresholds": {"a": limit}})
        player._on_command("queuetune/q/thresholds", command.encode(), False)
    assert [each.thresholds["a"] for each in player.decisions] == [0, 1, 4]
