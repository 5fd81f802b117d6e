"""The live page and the report, in a real browser."""

import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.end_to_end.test_control import SECRET, STARVED
from tests.plants import Run
from tests.processes import Client, eventually, program
from tests.reference import bursty
from tests.scenarios import Scenario, plant
from tests.service.live.test_tolls import Line
from tests.support import csv_of, message_of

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
    with Client(mosquitto.port) as client:
        for name in (odd, ".."):
            client.send(f"queuetune/{name}/events", message_of(STARVED) | {"class": "<b>__proto__"})
    expect(page.locator("h2")).to_have_text(["..", odd], timeout=20_000)
    for words in ("<b>__proto__: in flight", "learnt from events", "one more place saves"):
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
        verdict = f"{outcome.loss:.0%} of requests are refused. More come than"
        expect(page.locator("section.bad .verdict")).to_contain_text(verdict, timeout=20_000)
        rate, _, latency, _, servers = page.locator("dd:not(.note)").all_inner_texts()
        median = 1000 * sorted(outcome.latencies)[len(outcome.latencies) // 2]
        assert [float(rate), float(latency.split()[0])] == pytest.approx([120, median], rel=0.06)
        assert servers == "4"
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
