"""The study `us` in Numba, tuned as far as we know how, with the same steps as ours.

A state is [compartment, status, sex, activity, age], flat, so that loops vectorise. Nothing is
allocated inside a step, and the equilibrium is accelerated.
"""

import numpy as np

import hpvjax
from benchmarks.peers.compiled_model import ACTIVITIES, ACTIVITY_SHARES, compiled

STUDY = hpvjax.load_study("us")
AGE, SHARES, AGES = STUDY.structure.midpoints, STUDY.population.age_shares[0], STUDY.structure.ages
ONE_SEX = ACTIVITIES * AGES
GROUPS = 2 * ONE_SEX
CELLS = 2 * GROUPS
AGEING = np.tile(1 / STUDY.structure.widths, 4 * ACTIVITIES)
FROM_YOUNGER = AGEING * (np.arange(CELLS) % AGES > 0)
ENTERING = (AGEING - FROM_YOUNGER) * (np.arange(CELLS) < GROUPS)
RATES = np.interp(AGE, STUDY.parameters["age_rates"].knots, STUDY.parameters["age_rates"].value)
SURVEY_RATES = np.array(STUDY.parameters["survey_rates"].value)
KNOTS = np.array([17.0, 25, 35, 55])
SPREAD = 2.5 + 0.22 * np.maximum((AGE[:, None] + AGE) / 2 - 15, 0)
YEARS, WARTS, CURE = 10, 0.2, 4.0
STEP_TIMES_RATE = 2.25

# Merson's method: for each stage, the weights of the start, the second stage, the fourth, the
# latest, and the latest's slope times the step.
_STAGES = np.array(
    [
        [1, 0, 0, 0, 1 / 3],
        [1 / 2, 1 / 2, 0, 0, 1 / 6],
        [5 / 8, 3 / 8, 0, 0, 3 / 8],
        [2, 3, -4, 0, 2],
        [-1 / 6, -1 / 2, 4 / 3, 1 / 3, 1 / 6],
    ]
)
_MEAN = np.array([1 / 6, 0, 0, 2 / 3, 1 / 6])


@compiled
def _mixing(x: np.ndarray) -> tuple:
    onset = RATES * SHARES / (1 + np.exp((x[12] - AGE) / 1.3))
    men, women = onset * np.interp(AGE, KNOTS, x[13:17]), onset * np.interp(AGE, KNOTS, x[17:21])
    men, women = men / men.sum(), women / women.sum()
    gaps = AGE.reshape(-1, 1) - AGE - x[8]
    liking = np.exp(-np.sqrt(2) * np.abs(gaps) / SPREAD) / SPREAD
    by_men, by_women, age = liking @ women, men @ liking, np.empty((2, AGES, AGES))
    for m in range(AGES):
        for w in range(AGES):
            his, hers = liking[m, w] / by_men[m], liking[m, w] / by_women[w]
            both = ((1 - x[5]) * his + x[5]) * ((1 - x[5]) * hers + x[5])
            pairs = x[7] * men[m] * women[w] * np.sqrt(both)
            age[0, w, m], age[1, m, w] = x[0] * pairs / SHARES[m], x[1] * pairs / SHARES[w]
    offered = ACTIVITY_SHARES * SURVEY_RATES ** x[21]
    share = offered / offered.sum()
    activity = x[6] * np.outer(share, share) + (1 - x[6]) * np.diag(share)
    return age, activity / ACTIVITY_SHARES.reshape(-1, 1), np.empty((ACTIVITIES, AGES))


@compiled
def _force(mixing: tuple, sex: int, partners: np.ndarray, out: np.ndarray) -> None:
    age, activity, mixed = mixing
    for s in range(ACTIVITIES):
        w = activity[s]
        for b in range(AGES):
            low = w[0] * partners[b] + w[1] * partners[AGES + b]
            mixed[s, b] = low + w[2] * partners[2 * AGES + b] + w[3] * partners[3 * AGES + b]
    np.dot(mixed, age[sex], out.reshape(ACTIVITIES, AGES))


@compiled
def _balance(x: np.ndarray) -> np.ndarray:
    """For each cell, all of its linear system that does not depend on the force."""
    c = np.empty((9, CELLS))
    for k in range(CELLS):
        sex, out = k // ONE_SEX % 2, AGEING[k]
        clear, converts, waning = 1 / x[9 + sex], x[2 + sex], 1 / x[11]
        in_i, in_g, in_p = 1 / (out + clear), 1 / (out + CURE), 1 / (out + waning)
        g_to_s = CURE * in_g * (1 - converts + converts * waning * in_p)
        i_to_s = (1 - WARTS) * (1 - converts + converts * waning * in_p) + WARTS * g_to_s
        c[0, k], c[1, k], c[2, k], c[3, k] = out, in_i, in_g, in_p
        c[4, k], c[5, k], c[6, k] = clear * in_i * i_to_s, g_to_s, waning * in_p
        c[7, k], c[8, k] = clear, converts
    return c


@compiled
def _solve(c: np.ndarray, k: int, force: float, s: float, i: float, g: float, p: float) -> tuple:
    s = (s + c[4, k] * i + c[5, k] * g + c[6, k] * p) / (c[0, k] + force * (1 - c[4, k]))
    i = (i + force * s) * c[1, k]
    g = (g + WARTS * c[7, k] * i) * c[2, k]
    return s, i, g, (p + c[8, k] * ((1 - WARTS) * c[7, k] * i + CURE * g)) * c[3, k]


@compiled
def _equilibrium(x: np.ndarray, mixing: tuple) -> np.ndarray:
    y, c, force = np.zeros((4, CELLS)), _balance(x), np.empty(ONE_SEX)
    now, values, errors = np.full(ONE_SEX, 0.03), np.zeros((3, ONE_SEX)), np.zeros((3, ONE_SEX))
    for sweep in range(200):
        for sex in range(2):
            _force(mixing, sex, y[1, :ONE_SEX] if sex else now, force)
            for a in range(AGES):
                for k in range(sex * ONE_SEX + a, (sex + 1) * ONE_SEX, AGES):
                    r, j = FROM_YOUNGER[k], k - 1
                    y[0, k], y[1, k], y[2, k], y[3, k] = _solve(
                        c, k, force[k - sex * ONE_SEX],
                        ENTERING[k] + r * y[0, j], r * y[1, j], r * y[2, j], r * y[3, j],
                    )  # fmt: skip
        swept = y[1, ONE_SEX:GROUPS]
        values[2], values[1], errors[2], errors[1] = values[1], values[0], errors[1], errors[0]
        values[0], errors[0] = 1 / swept, 1 / swept - 1 / now
        if np.abs(errors[0] * swept).max() < 1e-6:
            break
        now = swept.copy()
        if sweep >= 2:  # Anderson's extrapolation, in 1 / x
            u, v, t = (errors[0] - errors[1]) * now, (errors[1] - errors[2]) * now, errors[0] * now
            uu, vv, uv, ut, vt = u @ u, v @ v, u @ v, u @ t, v @ t
            jump = (vv * ut - uv * vt) * (values[1] - values[0])
            jump += (uu * vt - uv * ut) * (values[2] - values[1])
            now = 1 / np.maximum(values[0] + jump / (uu * vv - uv * uv), values[0] / 10)
    return y


@compiled
def _vaccinate(y: np.ndarray, x: np.ndarray, year: int) -> None:
    late = 1 if year >= 2010 else 0
    for k in range(GROUPS):
        age = AGE[k % AGES]
        if age < 27 and (k >= ONE_SEX or year >= 2011):
            older = 1 if age > 18 else 0
            uptake = x[23 + 2 * older + late] if k >= ONE_SEX else x[27 + older]
            for c in range(4):
                moved = y[c, k] * uptake
                y[c, k], y[c, GROUPS + k] = y[c, k] - moved, y[c, GROUPS + k] + moved


@compiled
def yearly_rates(x: np.ndarray) -> np.ndarray:
    """Prevalence and seroprevalence in [year, measure, sex, age], and last at the equilibrium."""
    mixing = _mixing(x)
    c = _balance(x)
    # The cell before the first is empty, so that ageing needs no test.
    stages = np.zeros((6, 4, 1 + CELLS))
    y = stages[0, :, 1:]
    y[:] = _equilibrium(x, mixing)
    means, force, infected = np.zeros((YEARS + 1, 2, CELLS)), np.empty(CELLS), np.empty(GROUPS)
    means[YEARS, 0], means[YEARS, 1] = y[1] + y[2], y[3]
    means[0] = means[YEARS] / 2
    for half in range(1, 2 * YEARS):
        mean = means[half // 2]
        if half % 2:
            _vaccinate(y, x, 2007 + half // 2)
        left = 0.5
        while left > 0:
            step = left
            for stage in range(5):
                z = stages[stage]
                for k in range(GROUPS):
                    infected[k] = z[1, k + 1] + z[1, GROUPS + k + 1]
                _force(mixing, 0, infected[ONE_SEX:], force[:ONE_SEX])
                _force(mixing, 1, infected[:ONE_SEX], force[ONE_SEX:GROUPS])
                for k in range(GROUPS):
                    force[GROUPS + k] = (1 - x[22]) * force[k]
                if stage == 0:
                    step = min(left, STEP_TIMES_RATE / _fastest_rate(c, force, 1 / x[11]))
                _stage(c, force, 1 / x[11], step, stage, stages)
                weight = _MEAN[stage] * step
                if weight:
                    for k in range(CELLS):
                        mean[0, k] += weight * (z[1, k + 1] + z[2, k + 1])
                        mean[1, k] += weight * z[3, k + 1]
            for j in range(4):
                for k in range(CELLS):
                    stages[0, j, k + 1] = stages[5, j, k + 1]
            left -= step
    rates = np.zeros((2 * (YEARS + 1), 2, AGES))
    by_group = means.reshape(-1, 2, 2, ACTIVITIES, AGES)
    for n, status, sex, s in np.ndindex(by_group.shape[:4]):
        for k in range(AGES):
            rates[n, sex, k] += 100 * ACTIVITY_SHARES[s] * by_group[n, status, sex, s, k]
    return rates.reshape(-1, 2, 2, AGES)


@compiled
def _fastest_rate(c: np.ndarray, force: np.ndarray, waning: float) -> float:
    fastest = 0.0
    for k in range(GROUPS):
        back = (1 - WARTS) * (1 - c[8, k]) * c[7, k]
        trace = force[k] * (force[k] + 2 * back) + c[7, k] ** 2 + CURE**2 + waning**2
        fastest = max(fastest, np.sqrt(trace) + AGEING[k])
    return fastest


@compiled
def _stage(
    c: np.ndarray, force: np.ndarray, waning: float, step: float, stage: int, stages: np.ndarray
) -> None:
    """In several passes, each with few enough arrays for LLVM to vectorise it."""
    z, out = stages[stage], stages[stage + 1]
    w0, w1, w3, latest, h = _STAGES[stage]
    h *= step
    for j in range(4):
        start, second, fourth, own, new = stages[0, j], stages[1, j], stages[3, j], z[j], out[j]
        for k in range(CELLS):
            ageing = FROM_YOUNGER[k] * own[k] - AGEING[k] * own[k + 1]
            known = w0 * start[k + 1] + latest * own[k + 1]
            if stage > 0:
                known += w1 * second[k + 1]
            if stage > 2:
                known += w3 * fourth[k + 1]
            new[k + 1] = known + h * ageing
    s, i, g, p = z[0, 1:], z[1, 1:], z[2, 1:], z[3, 1:]
    to_s, to_i, to_g, to_p = out[0, 1:], out[1, 1:], out[2, 1:], out[3, 1:]
    clear, converts = c[7], c[8]
    for k in range(CELLS):
        cleared = (1 - WARTS) * clear[k] * i[k] + CURE * g[k]
        to_s[k] += h * (ENTERING[k] + (1 - converts[k]) * cleared + waning * p[k] - force[k] * s[k])
    for k in range(CELLS):
        to_i[k] += h * (force[k] * s[k] - clear[k] * i[k])
    for k in range(CELLS):
        to_g[k] += h * (WARTS * clear[k] * i[k] - CURE * g[k])
    for k in range(CELLS):
        cleared = (1 - WARTS) * clear[k] * i[k] + CURE * g[k]
        to_p[k] += h * (converts[k] * cleared - waning * p[k])
