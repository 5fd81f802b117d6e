"""The live page and the report, in a real browser."""

import asyncio
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
from fastapi import FastAPI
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


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def page(browser):
    with browser.new_page() as page:
        page.requests, errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error.message))
        yield page
    assert not errors


def test_names_stay_text_and_nothing_is_fetched_from_elsewhere(mosquitto, serve, page):
    service, odd = serve("--broker", mosquitto.url), "<img src=x onerror=alert(1)> 100%?"
    page.goto(service.url)
    expect(page.get_by_role("status")).to_contain_text("No queue has sent events")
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
        rate, _, _, _, latency, _, servers = page.locator("dd:not(.note)").all_inner_texts()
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
    for button in ("Pin", "Pause", "Shadow"):  # The second click of each must do nothing.
        page.get_by_role("button", name=button, exact=True).dblclick(delay=150)
    eventually(lambda: service.metric("paused") == service.metric("shadow") == 1)
    assert len(service.logged("operator's change")) == 3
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


def test_links_and_the_filter_work_and_a_hung_service_is_obvious(three_queues, page):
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

    page.locator("section").last.scroll_into_view_if_needed()
    three_queues.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#banners p")).to_contain_text("does not answer", timeout=15_000)
        expect(page.locator("#banners p")).to_contain_text("gates that can tune themselves do so")
        expect(page.locator("#banners p")).to_be_in_viewport()
        expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    finally:
        three_queues.process.send_signal(signal.SIGCONT)
    expect(page.locator("#banners p")).to_have_count(0, timeout=15_000)


def test_each_control_says_what_happened_and_is_listed(mosquitto, three_queues, page):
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
    expect(page.locator("#banners")).to_contain_text("on for every queue but Payments-EU.")
    page.get_by_role("button", name="Stop admitting all, in every queue").click()
    expect(page.locator("#banners p")).to_have_count(0)
    eventually(lambda: gates[1].thresholds == {"default": 100})

    page.get_by_label("Span").select_option("Last day")
    card.get_by_label("Only an operator's").check()
    listed = ["admit all off", "admit all on", "default pinned at 0"]
    expect(card.locator(".actions td:nth-child(2)")).to_have_text(
        [f"Operator: {t}" for t in listed]
    )

    with Gate("Payments-EU", mosquitto.url) as second, second.job():
        card.get_by_label("Limit to pin").fill("10")
        card.get_by_role("button", name="Pin", exact=True).click()
        for words in ("pinned at 10 in each of 2 replicas", "of 20a limit of 10 in each of 2"):
            expect(card).to_contain_text(words, timeout=20_000)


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


def test_the_empty_pages_lines_connect_an_app_and_its_failing_route_is_named(
    mosquitto, serve, page
):
    service, app = serve("--broker", mosquitto.url), FastAPI()
    app.get("/home")(lambda: "fine")
    app.get("/<b>pay")(lambda: 1 / 0)
    page.goto(service.url)
    expect(page.locator("#empty pre")).to_contain_text(mosquitto.url)
    exec(page.locator("#empty pre").inner_text(), {"app": app})

    async def get(path):
        async def send(_):
            pass

        scope = {"type": "http", "method": "GET", "path": path, "headers": [], "query_string": b""}
        with suppress(ZeroDivisionError):
            await app(scope, asyncio.Queue().get, send)

    def verdict_after_more_requests():
        with ThreadPoolExecutor(1) as thread:  # Playwright has an event loop on this one.
            list(thread.map(asyncio.run, map(get, ("/home", "/home", "/<b>pay") * 10)))
        return " ".join(page.locator("section.bad .verdict").all_inner_texts())

    with app.user_middleware[0].kwargs["gate"]:
        eventually(lambda: "GET /<b>pay fails: 100% of its" in verdict_after_more_requests())
        card, worst = page.locator("section"), page.locator(".routes tbody tr").first
        expect(worst).to_contain_text(re.compile(r"^GET /<b>payfails[\d.]+0%100%"))
        expect(card).to_contain_text("the limit on all routes together")
        for words in ("Servers", "gradient", "once a line has formed"):
            expect(card).not_to_contain_text(words)
        assert page.locator("b").count() == 0
    expect(card.locator(".verdict")).to_contain_text("The app has stopped", timeout=20_000)
    expect(card.locator("dd, .routes:visible")).to_have_count(0)


CONTRAST = """(node) => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3)
    .map((each) => ((each / 255 + 0.055) / 1.055) ** 2.4)
    .reduce((sum, each, n) => sum + each * [0.2126, 0.7152, 0.0722][n], 0.05);
  const style = getComputedStyle(node), ratio = light(style.color) / light(style.backgroundColor);
  return Math.max(ratio, 1 / ratio);
}"""


def test_on_a_dark_phone_the_trouble_is_in_sight_and_no_button_moves(three_queues, page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    page.get_by_label("Token").fill(SECRET)
    row = page.locator("#overview tbody tr").first
    for cell in ("Verdict", "Rejected", "Failed"):
        expect(row.locator(f"[data-label={cell}]")).to_be_in_viewport(ratio=1)
    buttons = page.locator("section").first.locator(".title button")
    assert min(each.evaluate(CONTRAST) for each in buttons.all()) > 4.5

    def places():
        where = "(node) => [node.offsetLeft, node.offsetTop, node.offsetWidth]"
        return [each.evaluate(where) for each in buttons.all()]

    before = places()
    for name in ("Pause", "Admit all"):
        buttons.filter(has_text=name).click()
    expect(page.locator("#banners")).to_contain_text("Admit all is on")
    expect(buttons.first).to_have_text("Resume")
    assert places() == before
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    page.clock.set_fixed_time(time.time() + 86_400)
    dated = re.compile(r"^\d\d? [A-Z]\w+ \d\d:\d\d:\d\d$")
    expect(page.locator(".actions td").first).to_have_text(dated, timeout=20_000)
