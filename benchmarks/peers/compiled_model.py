"""The model and the paper's explicit solve in Numba, tuned as far as we know how.

Mixing is kept as two small factors, the state is laid out so that loops vectorise, and nothing
is allocated inside a solve. A state is [compartment, sex, activity, age], flat, in shares.
"""

import numpy as np
from numba import njit

compiled = njit(fastmath=True, error_model="numpy")

AGES, ACTIVITIES = 9, 4
ONE_SEX = AGES * ACTIVITIES
GROUPS = 2 * ONE_SEX
STATES = 5 * GROUPS
AGEING = 0.2
ACTIVITY_SHARES = np.array([0.60, 0.27, 0.11, 0.02])
BY_ACTIVITY = ACTIVITY_SHARES * [1, 4.76, 24.83, 105.67]
BY_AGE = np.array([5.28, 6.06, 4.37, 2.57, 1.61, 1.43, 1, 1, 1])
PARTNER_RATE, GAMMA, GAP = 0.437, 0.3, 2
FROM_YOUNGER = AGEING * (np.arange(STATES) % AGES > 0)
ENTERING = AGEING * ((np.arange(STATES) % AGES == 0) & (np.arange(STATES) < GROUPS))

# Dormand and Prince's pair.
_A = np.array([
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_E = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@compiled
def _offers(weights: np.ndarray, epsilon: float, gap: int) -> np.ndarray:
    share, size = weights / weights.sum(), len(weights)
    result = epsilon * np.outer(share, share) + (1 - epsilon) * np.diag(share)
    for i in range(size):
        if gap and 0 <= i + gap < size:
            result[i, i + gap] += GAMMA * result[i, i]
            result[i, i] *= 1 - GAMMA
    return result


@compiled
def prepare(values: np.ndarray, waning: float) -> tuple:
    """From the 14 parameters, in their usual order."""
    by_age = np.sqrt(_offers(BY_AGE, values[12], -GAP) * _offers(BY_AGE, values[12], GAP).T)
    by_activity = _offers(BY_ACTIVITY, values[13], 0) / ACTIVITY_SHARES.reshape(-1, 1)
    age = np.empty((2, AGES, AGES))  # [sex, partner's age, own age]
    age[0], age[1] = by_age.T, by_age
    rates = np.empty((5, GROUPS))
    for sex in range(2):
        age[sex] *= values[sex] * PARTNER_RATE * AGES
        own = rates[:, sex * ONE_SEX : (sex + 1) * ONE_SEX]
        own[0], own[1], own[2] = 1 / values[2 + sex], 1 / values[4 + sex], 1 / values[6 + sex]
        own[3], own[4] = values[8 + sex], waning
    return age, by_activity, rates, np.empty(GROUPS), np.empty(GROUPS)


@compiled
def slope(y: np.ndarray, model: tuple, out: np.ndarray) -> np.ndarray:
    age, activity, rates, mixed, force = model
    for sex in range(2):
        partners = GROUPS + (1 - sex) * ONE_SEX
        for s in range(ACTIVITIES):
            first = sex * ONE_SEX + s * AGES
            for b in range(AGES):
                total = 0.0
                for t in range(ACTIVITIES):
                    total += activity[s, t] * y[partners + t * AGES + b]
                mixed[first + b] = total
            for a in range(AGES):
                total = 0.0
                for b in range(AGES):
                    total += age[sex, b, a] * mixed[first + b]
                force[first + a] = total
    for k in range(GROUPS):
        s, i, g = y[k], y[GROUPS + k], y[2 * GROUPS + k]
        p, n = y[3 * GROUPS + k], y[4 * GROUPS + k]
        warts, cured, cleared = rates[0, k] * i, rates[1, k] * g, rates[2, k] * i
        converted, waning = rates[3, k] * (cleared + cured), rates[4, k]
        out[k] = waning * (p + n) - force[k] * s
        out[GROUPS + k] = force[k] * s - warts - cleared
        out[2 * GROUPS + k] = warts - cured
        out[3 * GROUPS + k] = converted - waning * p
        out[4 * GROUPS + k] = cleared + cured - converted - waning * n
    out[0] += AGEING * (1 - y[0])
    for k in range(1, STATES):
        out[k] += ENTERING[k] + FROM_YOUNGER[k] * y[k - 1] - AGEING * y[k]
    return out


@compiled
def introduction() -> np.ndarray:
    y = np.zeros(STATES)
    y[:GROUPS], y[GROUPS : 2 * GROUPS] = 0.99, 0.01
    return y


@compiled
def solve(model: tuple, years: float, rtol: float, atol: float) -> np.ndarray:
    y, trial, k = introduction(), np.empty(STATES), np.zeros((7, STATES))
    slope(y, model, k[0])
    time, step, last_error = 0.0, 0.05, 1.0
    while time < years and step > 1e-9:
        h = min(step, years - time)
        for stage in range(6):
            a = _A[stage]
            for i in range(STATES):
                early = a[0] * k[0, i] + a[1] * k[1, i] + a[2] * k[2, i]
                trial[i] = y[i] + h * (early + a[3] * k[3, i] + a[4] * k[4, i] + a[5] * k[5, i])
            slope(trial, model, k[stage + 1])
        total = 0.0
        for i in range(STATES):
            gap = _E[0] * k[0, i] + _E[2] * k[2, i] + _E[3] * k[3, i]
            gap += _E[4] * k[4, i] + _E[5] * k[5, i] + _E[6] * k[6, i]
            total += (h * gap / (atol + rtol * max(abs(y[i]), abs(trial[i])))) ** 2
        error = np.sqrt(total / STATES) + 1e-10
        # Gustafsson's control, which spares rejections at the edge of stability.
        step = h * min(5, max(0.2, 0.9 * error**-0.17 * last_error**0.04))
        if error <= 1:
            time, last_error = time + h, error
            for i in range(STATES):
                y[i], k[0, i] = trial[i], k[6, i]
    return y


@compiled
def observe(y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Incidence per 1000, and seroprevalence and prevalence in per cent: [measure, sex, age]."""
    shares = y.reshape(5, 2, ACTIVITIES, AGES) * ACTIVITY_SHARES.reshape(-1, 1)
    result = np.empty((3, 2, AGES))
    result[1], result[2] = 100 * shares[3].sum(axis=1), 100 * shares[1].sum(axis=1)
    result[0] = 10 * result[2] / values[2:4].copy().reshape(2, 1)
    return result
