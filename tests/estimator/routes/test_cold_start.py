"""An app that is restarted under load, so that no route has seen a calm day."""

import random
import statistics

import pytest

from tests.shops import Day, Page, gate, play, rejected

COLD = {"begin": 0.001, "end": 12, "over": 12, "price": 1.0}


@pytest.mark.parametrize("routes", [5, 12, 40])
def test_many_routes_in_one_overloaded_line_let_nobody_time_out(routes):
    pages = [Page(f"GET /{n}", "shop", 80 / routes, 0.1, "database") for n in range(routes)]
    day = Day(pages=(*pages, Page("GET /health", "static", 2, 0.001)), connections=4, **COLD)
    for seed in range(2):
        answers = play(day, seed, gate(day))
        assert max(each.seconds for each in answers) < 5
        assert rejected(answers, ["shop"]) == 0


@pytest.mark.parametrize("routes", [4, 12, 40])
def test_healthy_routes_of_very_unlike_jobs_are_not_taken_for_such_a_line(routes):
    shares = []
    for seed in range(5):
        times = [10 ** random.Random(f"{seed} {n}").uniform(-2.5, 0.3) for n in range(routes)]
        pages = tuple(Page(f"GET /{n}", "any", 80 / routes, each) for n, each in enumerate(times))
        day = Day(pages=pages, spread=1.0, **COLD)
        shares.append(rejected(play(day, seed, gate(day))))
    assert statistics.mean(shares) < 0.006
