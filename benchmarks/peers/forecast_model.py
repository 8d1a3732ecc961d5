"""One group of types under coverage on entry, in Numba: Merson's steps, with SIMD over draws.

It takes the same steps as hpvjax, in float32, and leaves out the compartments that men never reach.
Only susceptibles are infected. Arrays end in one axis of age · activity · draw, and every size is
a constant, so that each inner loop is a plain pass over vectors.
"""

import numpy as np
from numba import float32, njit

DRAWS = 16
ACTIVITIES = 4
AGES = 36
WIDTH = ACTIVITIES * DRAWS
CELLS = AGES * WIDTH
# Each stage's weights of the stages 0, 1 and 3, of the last stage, and of the step times its slope.
STAGES = np.array(
    [
        [0, 0, 0, 1, 1 / 3],
        [1 / 2, 0, 0, 1 / 2, 1 / 6],
        [5 / 8, 3 / 8, 0, 0, 3 / 8],
        [2, 3, 0, -4, 2],
        [-1 / 6, -1 / 2, 4 / 3, 1 / 3, 1 / 6],
    ],
    np.float32,
)
MEAN = np.array([1 / 6, 0, 0, 2 / 3, 1 / 6])
kernel = njit(fastmath=True, error_model="numpy")


@kernel
def _add(out, weight, x):
    for i in range(CELLS):
        out[i] += weight * x[i]


@kernel
def _add_product(out, weight, rate, x):
    for i in range(CELLS):
        out[i] += weight * rate[i] * x[i]


@kernel
def _mix_activities(out, matrix, x):
    """`matrix` is [activity, partner's activity, draw]."""
    for age in range(AGES):
        for own in range(ACTIVITIES):
            for draw in range(DRAWS):
                total = float32(0)
                for other in range(ACTIVITIES):
                    total += matrix[own, other, draw] * x[age * WIDTH + other * DRAWS + draw]
                out[age * WIDTH + own * DRAWS + draw] = total


@kernel
def _mix_ages(out, matrix, x, transmission):
    """`matrix` is [age, partner's age · activity · draw]. Each pass adds six partners' ages."""
    out[:] = 0
    for age in range(AGES):
        own = out[age * WIDTH :]
        for first in range(0, CELLS, 6 * WIDTH):
            entries = matrix[age, first:]
            partners = x[first:]
            for i in range(WIDTH):
                total = own[i]
                for other in range(6):
                    total += entries[other * WIDTH + i] * partners[other * WIDTH + i]
                own[i] = total
    for i in range(CELLS):
        out[i] *= transmission[i]


@kernel
def _without_inflows(out, known, last, weights, span, ageing, leaving, entering):
    """The next stage of one compartment, with all of its slope but the flows from the others."""
    y0, y1, y3 = known
    w0, w1, w3, of_last = weights
    for i in range(CELLS):
        out[i] = w0 * y0[i] + w1 * y1[i] + w3 * y3[i] + (of_last - span * leaving[i]) * last[i]
    for i in range(WIDTH):
        out[i] += span * ageing[i] * entering
    for i in range(CELLS - WIDTH):
        out[WIDTH + i] += span * ageing[WIDTH + i] * last[i]


@kernel
def yearly_means(start, steps, measured, mixing, flows):
    """Return one compartment's mean in women. `start` is [sex, compartment, status, cell]."""
    infectious, by_age, by_activity, transmission = mixing
    edges, rates, is_live, ageing, entry, efficacy = flows
    compartments = start.shape[1]
    leaving = np.zeros((2, compartments, CELLS), np.float32) + ageing
    for edge in range(len(edges)):
        leaving[:, edges[edge, 0]] += rates[edge]
    stages = np.zeros((6, *start.shape), np.float32)
    stages[0] = start
    partners = np.empty(CELLS, np.float32)
    mixed = np.empty(CELLS, np.float32)
    force = np.empty(CELLS, np.float32)
    means = np.zeros((len(steps), CELLS), np.float32)
    for year, count in enumerate(steps):
        for stage in np.arange(5 * count) % 5:
            y = stages[stage]
            out = stages[stage + 1]
            w0, w1, w3, of_last, of_slope = STAGES[stage]
            span = float32(of_slope / count)
            for sex in range(2):
                partners[:] = 0
                for k in infectious:
                    for status in range(2 * is_live[1 - sex, k]):
                        _add(partners, float32(1), y[1 - sex, k, status])
                _mix_activities(mixed, by_activity[sex], partners)
                _mix_ages(force, by_age[sex], mixed, transmission[sex])
                for status in range(2):
                    entering = entry[sex] if status else 1 - entry[sex]
                    for k in range(compartments):
                        if is_live[sex, k]:
                            at = sex, k, status
                            _without_inflows(
                                out[at],
                                (stages[0][at], stages[1][at], stages[3][at]),
                                y[at],
                                (w0, w1, w3, of_last),
                                span,
                                ageing,
                                leaving[sex, k],
                                float32(entering * (k == 0)),
                            )
                    exposed = float32(span * (1 - efficacy * status))
                    _add_product(out[sex, 0, status], -exposed, force, y[sex, 0, status])
                    _add_product(out[sex, 1, status], exposed, force, y[sex, 0, status])
                    for edge, (source, target) in enumerate(edges):
                        if is_live[sex, source] and is_live[sex, target]:
                            shares = y[sex, source, status]
                            _add_product(out[sex, target, status], span, rates[edge, sex], shares)
            if MEAN[stage]:
                for status in range(2):
                    _add(means[year], float32(MEAN[stage] / count), y[1, measured, status])
            if stage == 4:
                _copy(stages[0].ravel(), out.ravel())
    return means


@kernel
def _copy(out, x):
    for i in range(len(out)):
        out[i] = x[i]
