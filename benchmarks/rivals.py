"""Four other limiters, each on a simulated single server. They see only what they would live.

Gradient2, Vegas and AIMD are Netflix's concurrency limits, with a floor of 1; CoDel is Linux's.
"""

import itertools
import math

import numba
import numpy as np

GRADIENT2, VEGAS, AIMD = range(3)
LIMIT, SAMPLES, LONG_RTT, BASE_RTT, PROBE = range(5)


@numba.njit(cache=True)
def gradient2(state, rtt, inflight, tolerance, headroom):
    state[SAMPLES] += 1
    state[LONG_RTT] += (rtt - state[LONG_RTT]) * (
        1 / state[SAMPLES] if state[SAMPLES] <= 10 else 2 / 601
    )
    if state[LONG_RTT] > 2 * rtt:
        state[LONG_RTT] *= 0.95
    if inflight >= state[LIMIT] / 2:
        gradient = min(max(tolerance * state[LONG_RTT] / rtt, 0.5), 1.0)
        state[LIMIT] += 0.2 * (gradient * state[LIMIT] + headroom - state[LIMIT])


@numba.njit(cache=True)
def vegas(state, rtt, inflight, alpha):
    limit = state[LIMIT]
    state[SAMPLES] += 1
    if state[SAMPLES] >= state[PROBE] * limit:
        state[SAMPLES], state[PROBE], state[BASE_RTT] = 0, np.random.uniform(15, 30), rtt
    elif state[BASE_RTT] == 0 or rtt < state[BASE_RTT]:
        state[BASE_RTT] = rtt
    elif inflight >= limit / 2:
        step = max(1, math.floor(math.log10(limit)))
        queued = math.ceil(limit * (1 - state[BASE_RTT] / rtt))
        if queued <= step:
            state[LIMIT] += 2 * alpha * step
        elif queued < alpha * step:
            state[LIMIT] += step
        elif queued > 2 * alpha * step:
            state[LIMIT] -= step


@numba.njit(cache=True)
def limiter(time, klass, service, drop_cost, rule, settings):
    """The cost under a limit on all content; or, given a row of settings each, one a class."""
    np.random.seed(1)
    states, held = np.zeros((len(drop_cost), 5)), np.zeros(len(drop_cost))
    states[:, LIMIT], states[:, PROBE] = 20, 22
    inside = np.zeros((len(time), 4))  # leaves, rtt, inflight, group
    head, tail, free, cost = 0, 0, 0.0, 0.0
    for n in range(len(time)):
        while head < tail and inside[head, 0] <= time[n]:
            rtt = max(inside[head, 1], 1e-12)
            inflight = inside[head, 2]
            group = int(inside[head, 3])
            state, (first, second) = states[group], settings[group]
            if rule == GRADIENT2:
                gradient2(state, rtt, inflight, first, second)
            elif rule == VEGAS:
                vegas(state, rtt, inflight, first)
            elif rtt > first:
                state[LIMIT] = math.floor(0.9 * state[LIMIT])
            elif inflight >= state[LIMIT] / 2:
                state[LIMIT] += 1
            state[LIMIT] = max(state[LIMIT], 1.0)
            held[group] -= 1
            head += 1
        group = klass[n] if len(settings) > 1 else 0
        if held[group] >= math.floor(states[group, LIMIT]):
            cost += drop_cost[klass[n]]
            continue
        held[group] += 1
        free = max(free, time[n]) + service[n]
        inside[tail] = free, free - time[n], held[group], float(group)
        tail, cost = tail + 1, cost + free - time[n]
    return cost


@numba.njit(cache=True)
def codel(time, klass, service, drop_cost, settings):
    """Drops at the head. Given a row of settings each, the classes have a state each."""
    groups = len(drop_cost)
    above_until, next_drop, count, last_count, dropping = np.zeros((5, groups))
    free = cost = 0.0
    for n in range(len(time)):
        g, now = klass[n] if len(settings) > 1 else 0, max(free, time[n])
        target, interval = settings[g]
        alone = n + 1 == len(time) or time[n + 1] > now
        if now - time[n] < target or alone:
            above_until[g] = dropping[g] = 0
        elif above_until[g] == 0:
            above_until[g] = now + interval
        drop = False
        if dropping[g] and now >= next_drop[g]:
            drop, count[g] = True, count[g] + 1
            next_drop[g] += interval / math.sqrt(count[g])
        elif not dropping[g] and 0 < above_until[g] <= now:
            recent = count[g] - last_count[g] if now - next_drop[g] < 16 * interval else 1
            drop, dropping[g] = True, 1
            count[g] = last_count[g] = max(recent, 1)
            next_drop[g] = now + interval / math.sqrt(count[g])
        if drop:
            cost += now - time[n] + drop_cost[klass[n]]
        else:
            free = now + service[n]
            cost += free - time[n]
    return cost


def costs(case, per_class):
    """Each rival's cost with its default settings, and with the best of a grid, in hindsight."""
    traffic, unit = case.traffic, case.traffic.service.mean()
    jobs = traffic.time, traffic.klass, traffic.service, case.drop_cost.astype(float)
    times = (unit * 2.0 ** np.arange(-1, 11)).tolist()
    grids = {
        "Gradient2": [
            (1.5, 4.0),
            *itertools.product((1.0, 1.5, 2.0, 4.0), 2.0 ** np.arange(-1, 6)),
        ],
        "Vegas": [(alpha, 0.0) for alpha in (3.0, 1.0, 2.0, 5.0, 8.0, 16.0, 32.0, 64.0)],
        "AIMD": [(timeout, 0.0) for timeout in (50 * unit, *times)],
    }
    grids["CoDel"] = [
        (5 * unit, 100 * unit),
        *itertools.product(times[:9], [unit / 8, *times[:9]]),
    ]
    found = {}
    for rule, (name, grid) in enumerate(grids.items()):
        # Every class gets its own settings, in every combination. The first is the default.
        choices = np.array(list(itertools.product(grid, repeat=len(jobs[3]) if per_class else 1)))
        runs = [
            codel(*jobs, each) if name == "CoDel" else limiter(*jobs, rule, each)
            for each in choices
        ]
        found |= {f"{name}, default": runs[0], f"{name}, tuned": min(runs)}
    return found
