"""The README's line on a real FastAPI app and a real PostgreSQL, as its clients see it."""

import pytest

from tests import live_shop
from tests.live_shop import CALM, DAYS, answers_to, served, traffic

pytestmark = pytest.mark.system


@pytest.mark.parametrize("limited_by", ["gate", "service"])
def test_a_hanging_api_and_a_hammered_report_leave_the_other_routes_alone(tmp_path, limited_by):
    trouble = DAYS["an API hangs"][0] | DAYS["a report is hammered"][0]
    with (
        live_shop.postgres() as database,
        live_shop.shop(tmp_path, limited_by, database) as (port, app, service),
    ):
        answers = answers_to(port, traffic(1, (12, CALM), (10, CALM | trouble)))
        assert served(answers, ("home", "item"), since=12)[1] > 0.97
        for route in trouble:
            statuses = [each.status for each in answers if each.route == route and each.due > 15]
            assert statuses.count(503) > len(statuses) / 2
        assert "GET /pay" in app.log.read_text()
        if service:
            assert service.metric("route_rejected_total", route="GET /report") > 0
            assert "GET /pay hangs" in service.get("/api/queues/shop")[1]


@pytest.mark.parametrize("limited_by", ["gate", "service"])
def test_a_healthy_app_loses_nothing_from_a_cold_start(tmp_path, limited_by):
    with live_shop.shop(tmp_path, limited_by) as (port, *_):
        answers = answers_to(port, traffic(1, (8, {"home": (400, 0.5)})))
    assert served(answers, ["home"])[1] > 0.995
