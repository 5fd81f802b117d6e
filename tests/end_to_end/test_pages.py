"""The live page and the report, in a real browser."""

import re
import signal
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from queuetune.adapters.client import Gate
from tests.end_to_end.test_control import SECRET, STARVED
from tests.plants import Run
from tests.processes import Client, eventually, program
from tests.reference import bursty
from tests.scenarios import Scenario, plant
from tests.service.live.test_tolls import Line
from tests.support import csv_of, message_of

pytestmark = pytest.mark.system

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=program("chromium"), args=QUIET
        ).new_page()
        page.requests, errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error.message))
        yield page
    assert not errors


def test_names_stay_text_and_nothing_is_fetched_from_elsewhere(mosquitto, serve, page):
    service, odd = serve("--broker", mosquitto.url), "<img src=x onerror=alert(1)> 100%?"
    page.goto(service.url)
    expect(page.get_by_role("status")).to_contain_text("No queue has sent events")
    expect(page.locator("#empty pre")).to_contain_text(f'Gate("site", "{mosquitto.url}")')
    with Client(mosquitto.port) as client:
        for name in (odd, ".."):
            client.send(f"queuetune/{name}/events", message_of(STARVED) | {"class": "<b>__proto__"})
    expect(page.locator("h2")).to_have_text(["..", odd], timeout=20_000)
    for words in ("<b>__proto__: in flight", "Servers", "a limit one higher saves"):
        expect(page.locator("section").last).to_contain_text(words)
    expect(page.locator("#overview a")).to_have_text(["..", odd])
    assert (page.locator("canvas").count(), page.locator("img, b").count()) == (10, 0)
    service.kill()
    expect(page.get_by_role("status")).to_contain_text("does not answer")
    assert all(url.startswith(service.url) for url in page.requests)


def test_an_overloaded_queue_leads_with_what_its_clients_see(mosquitto, serve, page, write):
    rows, scenario = [], Scenario(plant(4), 120, seconds=25)
    run = Run(scenario.plant, {"a": 12}, {"a": 1}, lambda new, _: rows.extend(new))
    outcome = run.play(scenario.jobs())
    message = dict(zip(("time", "event", "class", "id"), zip(*rows, strict=True), strict=True))
    service = serve("--broker", mosquitto.url, "--token-file", write(SECRET, "token"))
    with Client(mosquitto.port) as client:
        client.send("queuetune/q/events", message | {"thresholds": {"a": 12}})
        client.send("queuetune/q/events", {"time": 26, "event": "departure", "class": "b"})
        page.goto(service.url)
        verdict = f"{outcome.loss:.0%} of requests are rejected. More come than"
        expect(page.locator("section.bad .verdict")).to_contain_text(verdict, timeout=20_000)
        rate, _, _, latency, _, servers = page.locator("dd:not(.note)").all_inner_texts()
        median = 1000 * sorted(outcome.latencies)[len(outcome.latencies) // 2]
        assert [float(rate), float(latency.split()[0])] == pytest.approx([120, median], rel=0.06)
        assert servers == "4"
        expect(page.locator(".span")).to_contain_text(re.compile("of the last 2[56] s"))
        expect(page.locator(".prices tr")).to_have_count(6)
        expect(page.locator("section .problem")).to_contain_text("had never arrived")

    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("alert")).to_contain_text("token")
    page.get_by_label("Token").fill(SECRET)
    page.get_by_label("Limit to pin").fill("33")
    for button in ("Pin", "Pause", "Shadow"):
        page.get_by_role("button", name=button, exact=True).click()
    eventually(lambda: service.metric("paused") == service.metric("shadow") == 1)
    expect(page.locator(".badges")).to_contain_text("a pinned at 33")
    page.locator(".u-over").first.hover()
    expect(page.locator(".u-legend").first).to_contain_text(re.compile(r"offered\s*\d"))


@pytest.fixture
def three_queues(mosquitto, serve, page, write):
    """The service, whose queues are calm, and named so that a link must scroll to the last."""
    service = serve("--broker", mosquitto.url, "--token-file", write(SECRET, "token"))
    with ExitStack() as stack:
        names = "Payments-EU", "a" * 60 + "-1", "a" * 60 + "-2"
        service.gates = [stack.enter_context(Gate(name, mosquitto.url)) for name in names]
        for gate in service.gates:
            with gate.job():
                pass
        page.goto(service.url)
        expect(page.locator("section")).to_have_count(3, timeout=20_000)
        yield service


def test_links_and_the_filter_find_their_queue_and_the_focus_stays(three_queues, page):
    link = page.get_by_role("link", name="Payments-EU")
    link.focus()
    before = page.locator("#overview tbody").inner_text()
    three_queues.gates[0].admit()
    expect(page.locator("#overview tbody")).not_to_have_text(before, use_inner_text=True)
    expect(page.locator("#overview tbody")).to_contain_text("1 of 100")
    expect(link).to_be_focused()
    expect(page.locator("section").first).to_contain_text("a guess")

    page.get_by_label("Filter queues").fill("payments")
    expect(page.locator("h2")).to_have_text(["Payments-EU"])
    page.goto(f"{three_queues.url}/#queue={'a' * 60}-2")
    page.reload()
    expect(page.locator("h2").first).to_have_text("a" * 60 + "-2")
    expect(page.locator("h2").first).to_be_in_viewport()
    assert page.evaluate("scrollY") > 100
    page.goto(f"{three_queues.url}/#queue=gone")
    expect(page.locator("#missing")).to_contain_text("No queue named “gone”")
    expect(page.locator("section")).to_have_count(0)

    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("link", name="Show all queues").click()
    expect(page.locator("section")).to_have_count(3)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_each_control_says_what_happened_and_is_listed(three_queues, page):
    card, gates = page.locator("section", has_text="Payments-EU"), three_queues.gates
    for token, limit, words in (
        ("", "5", "Enter the service's token"),
        ("guess", "5", "The token is wrong"),
        (SECRET, "abc", "A limit is a whole number"),
        (SECRET, "0", "default is pinned at 0. A gate still admits"),
    ):
        page.get_by_label("Token").fill(token)
        card.get_by_label("Limit to pin").fill(limit)
        card.get_by_label("Limit to pin").press("Enter")
        expect(card.get_by_role("alert")).to_contain_text(words)
    expect(card.locator(".badges")).to_contain_text("but 1 is in force", timeout=20_000)
    assert [gates[0].admit(), gates[0].admit()] == [True, False]

    page.get_by_role("button", name="Admit all, in every queue").click()
    expect(page.locator("#banners")).to_contain_text("Admit all is on for every queue")
    eventually(gates[0].admit)
    card.get_by_role("button", name="Stop admitting all").click()
    expect(page.locator("section .verdict", has_text="Admit all is on")).to_have_count(2)
    page.get_by_role("button", name="Stop admitting all, in every queue").click()
    expect(page.locator("#banners p")).to_have_count(0)
    eventually(lambda: gates[1].thresholds == {"default": 100})

    page.get_by_label("Span").select_option("Last day")
    card.get_by_label("Only an operator's").check()
    listed = ["admit all off", "admit all on", "default pinned at 0"]
    expect(card.locator(".actions td:nth-child(2)")).to_have_text(
        [f"Operator: {t}" for t in listed]
    )


def test_a_service_that_hangs_is_obvious_wherever_one_has_scrolled(three_queues, page):
    page.locator("section").last.scroll_into_view_if_needed()
    three_queues.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#banners p")).to_contain_text("does not answer", timeout=15_000)
        expect(page.locator("#banners p")).to_be_in_viewport()
        expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    finally:
        three_queues.process.send_signal(signal.SIGCONT)
    expect(page.locator("#banners p")).to_have_count(0, timeout=15_000)


def test_shadow_mode_speaks_of_rejections_and_latency_and_needs_no_token(mosquitto, serve, page):
    rows, scenario = [], Scenario(plant(4), 100, seconds=25)
    Run(scenario.plant, {"a": 90}, {"a": 1}, lambda new, _: rows.extend(new)).play(scenario.jobs())
    message = dict(zip(("time", "event", "class", "id"), zip(*rows, strict=True), strict=True))
    service = serve("--broker", mosquitto.url, "--shadow", "--drop-cost", 1)
    with Client(mosquitto.port) as client:
        client.send("queuetune/q/events", message | {"thresholds": {"a": 90}})
    page.goto(service.url)
    words = r"rejections from \d+% to \d+%, median latency from [\d.]+ m?s to [\d.]+ ms, and p99"
    expect(page.locator(".forecast")).to_contain_text(re.compile(words), timeout=20_000)
    expect(page.get_by_role("button", name="Pause")).to_have_count(0)
    expect(page.locator("section")).to_contain_text("start the service with --token-file")


def test_the_report_can_be_read_on_a_phone(cli, write, page, tmp_path):
    trace, report = write(csv_of(bursty(1, 3000, [0.5, 0.4]))), tmp_path / "report.html"
    cli.text("replay", trace, "--report", report)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(report.as_uri())
    heights = page.evaluate(
        """[...document.querySelectorAll("svg text")].filter((text) => text.getClientRects().length)
        .map((text) => [parseFloat(getComputedStyle(text).fontSize), text.getScreenCTM()])
        .map(([size, scale]) => size * Math.hypot(scale.a, scale.b))"""
    )
    assert len(heights) > 40 and min(heights) > 11
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_page_shows_whom_a_toll_refuses(mosquitto, serve, page):
    service = serve("--broker", mosquitto.url, "--admission", "toll", "--drop-cost", 30)
    line = Line(1)
    with Client(mosquitto.port, "queuetune/q/thresholds") as client:
        for start in range(0, 4000, 200):
            message = line.message(start, 200)
            message["hint"] = [
                each and ("<i>big" if each > 1500 else "small") for each in message["hint"]
            ]
            client.send("queuetune/q/events", message)
        page.goto(service.url)
        expect(page.locator(".hints")).to_contain_text(
            "the queue goes by its limits", timeout=20_000
        )
        client.send("queuetune/q/events", line.message(4000, 2) | {"tolled": True})
        expect(page.locator(".hints")).to_contain_text("The toll is in force", timeout=20_000)
    expect(page.locator(".hints td:first-child")).to_contain_text(["<i>big", "small"])
    expect(page.locator(".hints td").nth(1)).to_contain_text(re.compile(r"^[3-6][.\d]* s$"))


def test_the_page_shows_the_most_rejected_tenants_as_text(mosquitto, serve, page, write):
    service = serve("--broker", mosquitto.url, "--fixed", "--token-file", write("word", "token"))
    with Gate("q", mosquitto.url, threshold=1, max=1) as gate:
        for n in range(200):
            gate.admit(tenant=n if n % 2 else "<img src=x>")
        page.goto(service.url)
        expect(page.locator(".tenants td").first).to_contain_text("token", timeout=20_000)
        page.locator("#token").fill("word")
        expect(page.locator(".tenants td").first).to_have_text("<img src=x>", timeout=20_000)
    expect(page.locator(".tenants td").nth(1)).to_have_text("99")
    assert (page.locator(".tenants tr").count(), page.locator("img").count()) == (11, 0)


def test_a_queue_of_several_routes_shows_no_figure_of_a_single_line(mosquitto, serve, page):
    service = serve("--broker", mosquitto.url)
    with Gate("q", mosquitto.url) as gate:
        for route in ("GET /home", "GET /item") * 200:
            with gate.job(route=route):
                pass
        page.goto(service.url)
        card = page.locator("section")
        expect(card).to_contain_text("the limit on all routes together", timeout=20_000)
        for words in ("Servers", "gradient", "once a line has formed"):
            expect(card).not_to_contain_text(words)
