"""`advise` and `replay` on the web logs of a shop whose troubles are known."""

import functools
import math

import pytest

from tests import logs, shops
from tests.logs import EPOCH, Request

DAYS = shops.BAD_DAYS | shops.HARMLESS_DAYS
DATABASE = {page.name for page in shops.PAGES if page.pool}
PAY = {"POST /pay"}


class Logger(shops.Semaphores):
    """One limit for all routes of the database."""

    def __init__(self, day, clock, limit, requests):
        super().__init__(day, {"database": limit})
        self._groups = {page.name: page.pool for page in day.pages}
        self._clock, self._came, self._requests = clock, {}, requests

    def admit(self, class_, id, route):
        self._came[id] = self._clock()
        return super().admit(class_, id, route)

    def done(self, class_, id, route, failed):
        super().done(class_, id, route, failed)
        came, url = self._came[id], route.split()[1].replace("{id}", str(id))
        self._requests.append(
            Request(EPOCH + came, self._clock() - came, 500 if failed else 200, url)
        )


@functools.cache
def played(name, limit=math.inf):
    day, requests = DAYS[name], []
    shops.play(day, 1, lambda clock: Logger(day, clock, limit, requests))
    rejected = len(day.requests(1)) - len(requests)
    return requests, sum(each.took for each in requests) + day.price * rejected


@pytest.fixture
def log(write):
    def log(requests, tool="Envoy"):
        text = (logs.FINE | logs.COARSE)[tool](requests)
        return write(text.replace("GET /pay", "POST /pay"), "access.log")

    return log


@pytest.fixture
def advise(cli, tmp_path, without_plots):
    def advise(path, *flags, how=cli.json):
        return how("advise", path, "--drop-cost", 1.5, "--report", tmp_path / "r.html", *flags)

    return advise


def routes_that(advice, *kinds):
    return {r["route"] for r in advice["routes"] if any(s["what"] in kinds for s in r["spells"])}


def limited(advice):
    return {each["route"] for each in advice["routes"] if each["limited_because"]}


@pytest.mark.parametrize("tool", ["Envoy", "nginx"])
@pytest.mark.parametrize(
    ("name", "what", "sick"),
    [
        ("the payment API hangs", "hung", PAY),
        ("payments fail at once", "failed", PAY),
        ("the payment API is slower", "was slower", PAY),
        ("long polls", None, set()),
    ],
)
def test_trouble_that_is_no_line_is_named_and_gets_no_fixed_limit(
    advise, log, tool, name, what, sick
):
    advice, day = advise(log(played(name)[0], tool)), DAYS[name]
    spells = [(r["route"], spell) for r in advice["routes"] for spell in r["spells"]]
    assert [(route, spell["what"]) for route, spell in spells] == [(each, what) for each in sick]
    for _, spell in spells:
        times = spell["since"] - EPOCH, spell["until"] - EPOCH
        assert times == pytest.approx((day.begin, day.end), abs=1.5)
    if what != "was slower":  # The controller may take that for a line at first.
        assert limited(advice) == (sick if what == "hung" else set())
    assert [advice[key] for key in ("usable", "thresholds", "servers")] == [False, None, None]


def test_a_limit_is_advised_only_for_the_routes_that_share_a_pool(advise, log, cli):
    path = log(played("a spike")[0])
    advice = advise(path)
    assert routes_that(advice, "waited in a line") == DATABASE >= limited(advice) >= {"GET /export"}
    assert advice["servers"] == DAYS["a spike"].connections
    assert all(route in advice["caveats"][0] for route in ("GET /home", "POST /pay"))
    costs = [played("a spike", k)[1] for k in (advice["thresholds"]["default"], 6, 9, 13, 20)]
    assert costs[0] < 1.1 * min(costs)
    assert cli.json("inspect", path)["servers"] is None


def test_two_pools_are_not_taken_for_one(advise, log, cli, tmp_path):
    first, second = (
        [each for each in played(name)[0] if each.url not in ("/home", "/health", "/pay")]
        for name in ("a spike", "the export is hammered")
    )
    path = log([*first, *(each._replace(url=f"/legal{each.url}") for each in second)])
    text = advise(path, how=cli.text)
    for each in text, (tmp_path / "r.html").read_text():
        assert "No fixed limit is advised" in each and "Best:" not in each
        assert "waited in a line" in each and "15:07:10" in each
    assert "servers at load" not in text


def test_stated_servers_ask_what_if_only_where_the_service_times_are_known(advise, log):
    calm = [each for each in played("a spike")[0] if each.end < EPOCH + DAYS["a spike"].begin]
    assert not advise(log(calm))["usable"]
    assert advise(log(calm), "--servers", 8)["servers"] == 8
    assert not advise(log(played("the payment API hangs")[0]), "--servers", 8)["usable"]


def test_a_pool_that_times_out_is_no_hang(advise, log):
    advice = advise(log(played("a spike, and the pool times out")[0]))
    assert routes_that(advice, "failed", "failed slowly") == DATABASE
    assert not routes_that(advice, "hung") and not advice["usable"]


def test_a_slow_503_is_a_failure_and_a_quick_one_a_rejection(advise, log):
    for name, key in ("the payment API hangs", "failed"), ("payments fail at once", "rejected"):
        requests = [r._replace(status=503) if r.status == 500 else r for r in played(name)[0]]
        pay = advise(log(requests))["routes"][0]
        assert pay[key] == pay["failed"] + pay["rejected"] == sum(r.status == 503 for r in requests)


def test_replay_runs_such_a_log_as_a_record(cli, log, tmp_path):
    requests, page = played("the payment API hangs")[0], tmp_path / "r.html"
    result = cli.json("replay", log(requests), "--drop-cost", 1.5, "--report", page)
    assert ">hung</text>" in page.read_text()
    assert (
        limited(result)
        == {name for d in result["decisions"] for name in d.get("routes", ())}
        == PAY
    )
    assert result["cost"] == pytest.approx(sum(each.took for each in requests), rel=0.01)


def test_a_long_log_is_judged_in_parts_by_its_worst_incidents(advise, log, monkeypatch, cli):
    monkeypatch.setattr("queuetune.adapters.traces.jobs.spool.CHUNK", 1024)
    monkeypatch.setattr("queuetune.service.offline.spells.CHUNKS_AT_ONCE", 4)
    monkeypatch.setattr("queuetune.service.offline.routes.MAX_INCIDENTS", 1)
    later = (r._replace(start=r.start + 86400) for r in played("the payment API hangs")[0])
    text = advise(log([*played("payments fail at once")[0], *later]), how=cli.text)
    for words in "2025-06-16 15:07:10", "have limited POST /pay.", "leaves out 1 more":
        assert words in text
