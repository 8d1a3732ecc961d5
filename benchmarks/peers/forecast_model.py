"""One group of types under coverage on entry, in Numba: Merson's steps, with SIMD over draws.

It takes the same steps as hpvjax, in float64, and leaves out the compartments that men never reach.
Arrays end in [age, activity · draw], for a block of draws. Only susceptibles are infected.
"""

import numpy as np
from numba import njit

DRAWS = 8
ACTIVITIES = 4
WIDTH = ACTIVITIES * DRAWS
# Each stage's weights of the stages so far, and then that of the step times the last slope.
STAGES = np.array(
    [
        [1, 0, 0, 0, 0, 1 / 3],
        [1 / 2, 1 / 2, 0, 0, 0, 1 / 6],
        [5 / 8, 3 / 8, 0, 0, 0, 3 / 8],
        [2, 3, 0, -4, 0, 2],
        [-1 / 6, -1 / 2, 0, 4 / 3, 1 / 3, 1 / 6],
    ]
)
MEAN = np.array([1 / 6, 0, 0, 2 / 3, 1 / 6])


@njit(fastmath=True)
def _force(y, infectious, by_age, by_activity, transmission, partners, mixed, force):
    ages = y.shape[3]
    for sex in range(2):
        partners[:] = 0
        for k in infectious:
            for a in range(ages):
                for w in range(WIDTH):
                    partners[a, w] += y[1 - sex, k, 0, a, w] + y[1 - sex, k, 1, a, w]
        for a in range(ages):
            for s in range(ACTIVITIES):
                for d in range(DRAWS):
                    total = 0.0
                    for t in range(ACTIVITIES):
                        total += by_activity[sex, s, t, d] * partners[a, t * DRAWS + d]
                    mixed[a, s * DRAWS + d] = total
        for a in range(ages):
            force[sex, a] = 0
            for b in range(ages):
                for w in range(WIDTH):
                    force[sex, a, w] += by_age[sex, a, b, w] * mixed[b, w]
            for w in range(WIDTH):
                force[sex, a, w] *= transmission[sex, a, w]


@njit(fastmath=True)
def _add_slope(out, y, span, force, edges, rates, is_live, ageing, entry, efficacy):
    ages = y.shape[3]
    for sex in range(2):
        for status in range(2):
            for k in np.flatnonzero(is_live[sex]):
                arriving = (entry[sex] if status else 1 - entry[sex]) if k == 0 else 0.0
                for w in range(WIDTH):
                    out[sex, k, status, 0, w] += (
                        span * ageing[0] * (arriving - y[sex, k, status, 0, w])
                    )
                for a in range(1, ages):
                    for w in range(WIDTH):
                        gap = y[sex, k, status, a - 1, w] - y[sex, k, status, a, w]
                        out[sex, k, status, a, w] += span * ageing[a] * gap
            exposed = span * (1 - efficacy * status)
            _move(out[sex, 0, status], out[sex, 1, status], y[sex, 0, status], force[sex], exposed)
            for e in range(len(edges)):
                source, target = edges[e]
                if is_live[sex, source] and is_live[sex, target]:
                    shares = y[sex, source, status]
                    _move(
                        out[sex, source, status],
                        out[sex, target, status],
                        shares,
                        rates[e, sex],
                        span,
                    )


@njit(fastmath=True)
def _move(source, target, shares, rate, span):
    for a in range(len(shares)):
        for w in range(WIDTH):
            flow = span * rate[a, w] * shares[a, w]
            source[a, w] -= flow
            target[a, w] += flow


@njit(fastmath=True)
def yearly_means(start, steps, measured, mixing, flows):
    """Return one compartment's mean in women. `start` is [sex, compartment, status, age, width]."""
    infectious, by_age, by_activity, transmission = mixing
    edges, rates, is_live, ageing, entry, efficacy = flows
    ages = start.shape[3]
    stages = np.zeros((6, *start.shape))
    stages[0] = start
    flat = stages.reshape(6, 2, start.shape[1], -1)
    partners = np.empty((ages, WIDTH))
    mixed = np.empty((ages, WIDTH))
    force = np.empty((2, ages, WIDTH))
    means = np.zeros((len(steps), ages, WIDTH))
    for year, count in enumerate(steps):
        for _ in range(count):
            for stage in range(5):
                y = stages[stage]
                _force(y, infectious, by_age, by_activity, transmission, partners, mixed, force)
                w0, w1, _, w3, w4, of_slope = STAGES[stage]
                for sex in range(2):
                    for k in np.flatnonzero(is_live[sex]):
                        out = flat[stage + 1, sex, k]
                        y0, y1, y3, y4 = (
                            flat[0, sex, k],
                            flat[1, sex, k],
                            flat[3, sex, k],
                            flat[4, sex, k],
                        )
                        for i in range(len(out)):
                            out[i] = w0 * y0[i] + w1 * y1[i] + w3 * y3[i] + w4 * y4[i]
                span = of_slope / count
                _add_slope(
                    stages[stage + 1],
                    y,
                    span,
                    force,
                    edges,
                    rates,
                    is_live,
                    ageing,
                    entry,
                    efficacy,
                )
                if MEAN[stage]:
                    means[year] += MEAN[stage] / count * (y[1, measured, 0] + y[1, measured, 1])
            flat[0] = flat[5]
    return means
