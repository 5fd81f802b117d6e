"""The toll beside fixed rules that know sizes too. Costs are over the best fixed thresholds'."""

import functools
import itertools

import numba
import numpy as np

from tests.reference import DROP, Traffic
from tests.support import hinted, tolled

from .quality import UNSEEN_SEED, summary
from .traffic import Case, best_fixed, generated_cases, real_cases


@numba.njit(cache=True)
def _fixed_rule(time, klass, service, expected, servers, work_limit, cut_off, spare, most):
    """Job-seconds, and who is rejected. The cut-off holds from `spare` jobs inside on."""
    free_at, leaves, weights = np.zeros(servers), np.zeros(4096), np.zeros(4096)
    seconds, inside, refused = 0.0, 0, np.ones(len(time), np.bool_)
    for n in range(len(time)):
        work, kept, i = 0.0, 0, klass[n]
        for k in range(inside):
            if leaves[k] > time[n]:
                leaves[kept], weights[kept] = leaves[k], weights[k]
                work, kept = work + weights[k], kept + 1
        inside = kept
        fits = work + expected[n] < work_limit[i] and inside < min(most[i], 4096)
        if inside < spare or (fits and expected[n] < cut_off[i]):
            server = free_at.argmin()
            free_at[server] = leaves[inside] = max(free_at[server], time[n]) + service[n]
            weights[inside], refused[n] = expected[n], False
            seconds, inside = seconds + leaves[inside] - time[n], inside + 1
    return seconds, refused


def _shares(case, seconds, refused):
    cost = seconds + case.drop_cost[case.traffic.klass[refused]].sum()
    work = case.traffic.service
    return cost / case.best_cost, refused.mean(), work[refused].sum() / work.sum()


def _rival(case, jobs, free):
    """Its best values in hindsight, for each class. It knows each hint's true mean time, and may
    or may not admit all while a server is idle."""
    traffic, classes = case.traffic, len(case.drop_cost)
    kind = jobs.hint.index * classes + traffic.klass
    expected = (np.bincount(kind, traffic.service) / np.bincount(kind).clip(1))[kind]
    ladder = [*(traffic.service.mean() * 1.4 ** np.arange(-6, 20)), np.inf]
    grids = {"work": ladder, "cut": ladder, "most": [*np.unique(np.rint(1.5 ** np.arange(18)))]}

    @functools.cache
    def shares(spare, values):
        rule = {key: np.full(classes, np.inf) for key in grids}
        rule |= dict(zip(free, np.reshape(values, (len(free), -1)), strict=True))
        columns = traffic.time, traffic.klass, traffic.service, expected, traffic.servers
        return _shares(case, *_fixed_rule(*columns, rule["work"], rule["cut"], spare, rule["most"]))

    def search(spare):
        first = {"work": case.drop_cost, "cut": case.drop_cost, "most": 4 * np.array(case.best)}
        best = tuple(float(each) for key in free for each in first[key])
        for _, j in itertools.product(range(1 + (len(best) > 1)), range(len(best))):
            tries = ((*best[:j], each, *best[j + 1 :]) for each in grids[free[j // classes]])
            best = min([best, *tries], key=functools.partial(shares, spare))
        return shares(spare, best)

    return min(map(search, (0, traffic.servers)))


def _ours(case, jobs):
    prices = dict(zip(case.traffic.names, case.drop_cost.tolist(), strict=True))
    outcome = tolled(jobs, drop_cost=prices, servers=case.traffic.servers)[2].outcome
    cost = outcome["job_seconds"].sum() + outcome["dropped"] @ case.drop_cost
    lost = outcome["dropped"].sum() / len(jobs), outcome["lost_work"].sum() / jobs.size.sum()
    return cost / case.best_cost, *lost


def _thresholds(case):
    leaves, how = case.traffic.run(case.best)
    return _shares(case, (leaves - case.traffic.time).sum(), how == DROP)


def _on_8_servers(case):
    one = case.traffic
    traffic = Traffic(one.time, one.klass, 8 * one.service, 8)
    return Case(case.name, traffic, case.drop_cost, *best_fixed(traffic, case.drop_cost))


def _runs():
    real = list(real_cases())
    for how in ("exact", "unrelated"):
        yield f"14 cases, {how}", [(case, hinted(case.traffic, how)) for case in real]
    yield (
        "14 cases on 8 servers, exact",
        [(c, hinted(c.traffic, "exact")) for c in map(_on_8_servers, real)],
    )
    yield (
        "42 generated cases, noisy",
        [(c, hinted(c.traffic, "noisy")) for c in generated_cases(UNSEEN_SEED)],
    )


def toll_table():
    yield ["Cases and hint", "Rule", "Mean cost", "Worst", "Jobs rejected", "Work rejected", "Wins"]
    for name, runs in _runs():
        rules = {
            "**The toll**, online": [_ours(*run) for run in runs],
            "Best limit on work": [_rival(*run, ["work"]) for run in runs],
            "Best cut-off by size, with a limit": [_rival(*run, ["cut", "most"]) for run in runs],
            "Best fixed limits": [_thresholds(case) for case, _ in runs],
        }
        winners = np.array(list(rules.values()))[:, :, 0].argmin(axis=0)
        for number, (rule, rows) in enumerate(rules.items()):
            cost, jobs, work = np.transpose(rows)
            shares = f"{jobs.mean():.0%}", f"{work.mean():.0%}", str((winners == number).sum())
            yield [name * (number == 0), rule, *summary(cost), *shares]


TABLES = {"toll": toll_table}
