"""SciPy's solvers over the compiled vector field, with exact Jacobians."""

import numpy as np
from scipy import sparse
from scipy.integrate import odeint, solve_ivp

from benchmarks.peers.compiled_model import (
    ACTIVITIES,
    AGEING,
    AGES,
    FROM_YOUNGER,
    GROUPS,
    ONE_SEX,
    STATES,
    compiled,
    introduction,
    slope,
)

SMALLEST_SHARE = 1e-5  # as in hpvjax


@compiled
def _jacobian(y: np.ndarray, model: tuple) -> np.ndarray:
    slope(y, model, np.empty(STATES))  # which leaves the force of infection in the model
    age, activity, rates, _, force = model
    result = np.diag(np.full(STATES, -AGEING))
    for k in range(1, STATES):
        result[k, k - 1] = FROM_YOUNGER[k]
    for s in range(GROUPS):
        i, g, p, n = s + GROUPS, s + 2 * GROUPS, s + 3 * GROUPS, s + 4 * GROUPS
        warts, cure, clearance, converts, waning = rates[:, s]
        for source, to, rate in (
            (s, i, force[s]),
            (i, g, warts),
            (i, p, converts * clearance),
            (i, n, (1 - converts) * clearance),
            (g, p, converts * cure),
            (g, n, (1 - converts) * cure),
            (p, s, waning),
            (n, s, waning),
        ):
            result[source, source] -= rate
            result[to, source] += rate
        sex = s // ONE_SEX
        for other in range(ONE_SEX):
            contact = (
                activity[s // AGES % ACTIVITIES, other // AGES] * age[sex, other % AGES, s % AGES]
            )
            result[s, GROUPS + (1 - sex) * ONE_SEX + other] -= y[s] * contact
            result[i, GROUPS + (1 - sex) * ONE_SEX + other] += y[s] * contact
    return result


def lsoda(model: tuple, years: np.ndarray, rtol: float) -> np.ndarray:
    """Through `odeint`, whose loop is compiled."""
    out = np.empty(STATES)
    return odeint(
        lambda y, _: slope(y, model, out),
        introduction(),
        np.append(0, years),
        Dfun=lambda y, _: _jacobian(y, model),
        rtol=rtol,
        atol=rtol * SMALLEST_SHARE,
        mxstep=10**6,
    )[1:]


def bdf(model: tuple, years: np.ndarray, rtol: float) -> np.ndarray:
    return solve_ivp(
        lambda _, y: slope(y, model, np.empty(STATES)),
        (0, years[-1]),
        introduction(),
        "BDF",
        years,
        jac=lambda _, y: sparse.csc_array(_jacobian(y, model)),
        rtol=rtol,
        atol=rtol * SMALLEST_SHARE,
    ).y.T
