"""A queue that starts without a limit, and chokes before its servers are known."""

from dataclasses import replace

import pytest

from tests.plants import Run
from tests.scenarios import Driver, Scenario, plant


@pytest.mark.slow
@pytest.mark.parametrize("telling", ["events", "ids"])
def test_an_app_that_chokes_from_its_first_second_recovers(telling):
    scenario = Scenario(plant(4, line="none", waste=0.04, judged=(20, 40)), 92, 0.5, 40)
    ratios = [
        scenario.tuned(telling, 10_000, n)[0].cost / scenario.fixed(6, n).cost for n in range(8)
    ]
    *others, worst = sorted(ratios)  # If the first jobs are long, the line is seen seconds later.
    assert max(others) < 1.6
    assert worst < 3


@pytest.mark.slow
@pytest.mark.parametrize("slow_share", [0.1, 0.5, 1.0])
def test_a_large_pool_that_fills_with_long_jobs_soon_admits_them_all(slow_share):
    scenario = Scenario(plant(10_000, judged=(15, 25)), 80, 1.0, 25)
    for seed in range(4):
        jobs = [
            job._replace(work=job.work * (60 if job.id % 10 < 10 * slow_share else 1))
            for job in scenario.jobs(seed)
        ]
        driver = Driver("ids", threshold=10_000, drop_cost=1.0)
        assert Run(scenario.plant, {"a": 10_000}, {"a": 1.0}, driver).play(jobs).loss < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_the_cut_says_why_and_waits_for_the_price(seed):
    scenario = Scenario(plant(4, line="none", waste=0.04), 120, 0.5, 3)
    for price, is_cut in ((0.5, True), (1000.0, False)):
        _, driver = replace(scenario, drop_cost=price).tuned("events", 10_000, seed)
        assert any("line" in reason for reason in driver.reasons) == is_cut
