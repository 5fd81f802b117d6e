import pytest

from tests.faults import FLAGS, cost_under_kills
from tests.processes import Client, eventually
from tests.service.live.test_streams import STREAM


@pytest.mark.system
def test_killing_the_service_and_the_broker_costs_little(cli, tmp_path):
    cost = cost_under_kills(tmp_path, ["service", "broker"] * 3, seconds=40)
    assert cost < 1.02 * cli.json("replay", tmp_path / "q.csv", *FLAGS)["cost"]


@pytest.mark.system
def test_a_stop_saves_and_records_everything(cli, mosquitto, serve, tmp_path):
    flags = "--broker", mosquitto.url, "--state", tmp_path / "s", "--record", tmp_path / "r"
    service, events = serve(*flags), sum(len(each["time"]) for each in STREAM)
    with Client(mosquitto.port) as client:
        for message in STREAM:
            client.send("queuetune/q/events", message)
    eventually(lambda: service.metric("events_total") == events)
    assert "in use by another" in cli.error("serve", *flags)
    jobs = events - service.metric("events_total", event="departure")
    assert service.stop() == 0
    assert cli.json("inspect", tmp_path / "r", "--queue", "q")["jobs"] == jobs
    assert serve(*flags).metric("events_total") == events
