"""The study `one_type.toml` through the years, in Numba, by hpvjax's own scheme and tolerance.

Girls are vaccinated on entry. The balance is eliminated by hand for this one history, all the
solves of a passage stay in registers, and men have no precancer, cancer or vaccinated copy. It
computes in float32. A *row* is one quantity for each activity group and draw, and rows lie end to
end at constant offsets, so that each inner loop is a plain pass over vectors.
"""

from collections.abc import Callable

import numpy as np
from numba import float32, njit

from hpvjax.model.passage import _BLENDED_FROM, USUAL_RTOL, Scheme
from hpvjax.solvers.cohort_year import _RESIDUAL
from hpvjax.solvers.fixed_point import MOST_ROUNDS

DRAWS = 16
ACTIVITIES = 4
ROW = ACTIVITIES * DRAWS
COMPARTMENTS = "SIDCKP"
FLOWS = ("IC", "ID", "IP", "IS", "DI", "CP", "CK", "KS", "PS")
POLE, _LONGEST, _, _SHORTER = Scheme.at(USUAL_RTOL)
_LIMITS = np.array([limit for limit, _ in _SHORTER], np.float32)
_POLYNOMIALS = [*(weights for _, weights in _SHORTER), _LONGEST]
_WEIGHTS = np.array([np.pad(x, (0, len(_LONGEST) - len(x))) for x in _POLYNOMIALS], np.float32)
_TOLERANCE = _RESIDUAL * USUAL_RTOL
_ZERO, _ONE, _INVERSE_POLE = float32(0), float32(1), float32(1 / POLE)
_NOBODY = (_ZERO,) * len(COMPARTMENTS)
_FAINT = float32(1e-30)
kernel = njit(fastmath=True, error_model="numpy")
inlined = njit(fastmath=True, error_model="numpy", forceinline=True)


def eliminated(flows: dict[str, np.ndarray]) -> np.ndarray:
    """Return the rates times the pole, and what eliminating D, C, K and P leaves."""
    ic, i_d, ip, i_s, di, cp, ck, ks, ps = rates = [POLE * flows[name] for name in FLOWS]
    in_d, in_c, in_k, in_p = stays = [1 / (1 + x) for x in (di, cp + ck, ks, ps)]
    k_of_i = ck * ic * in_c * in_k
    p_of_i = (ip + cp * ic * in_c) * in_p
    back = i_s + ks * k_of_i + ps * p_of_i
    leaving = 1 + ic + i_d + ip + i_s - di * i_d * in_d
    return np.stack([*rates, *stays, k_of_i, p_of_i, back, leaving], axis=-1)


@inlined
def _solve(rates, force, inflow):
    ic, i_d, _, _, di, cp, ck, ks, ps, in_d, in_c, in_k, in_p, k_of_i, p_of_i, back, leaving = rates
    s, i, d, c, k, p = inflow
    d *= in_d
    c *= in_c
    k = (k + ck * c) * in_k
    p = (p + cp * c) * in_p
    s += ks * k + ps * p
    in_s = _ONE / (_ONE + force)
    i = (i + di * d + force * in_s * s) * (_ONE / (leaving - force * in_s * back))
    s = (s + back * i) * in_s
    return s, i, d + i_d * in_d * i, c + ic * in_c * i, k + k_of_i * i, p + p_of_i * i


def _horner(solves: int, first: int = 0) -> Callable:
    """Return the passage's mean, with every solve written out."""
    if first == solves:
        return inlined(lambda rates, force, x, weights, j: _NOBODY)
    later = _horner(solves, first + 1)

    @inlined
    def mean(rates, force, x, weights, j):
        s, i, d, c, k, p = later(rates, force, x, weights, j)
        w = weights[first * ROW + j]
        inflow = s + w * x[0], i + w * x[1], d + w * x[2], c + w * x[3], k + w * x[4], p + w * x[5]
        return _solve(rates, force, inflow)

    return mean


def _passages(is_female: bool, solves: int) -> tuple[Callable, Callable]:
    _mean = _horner(solves)

    @inlined
    def at(x, row, j):
        return x[row * ROW + j]

    @inlined
    def hers(x, row, j):
        return at(x, row, j) if is_female else _ZERO

    @inlined
    def load(r, x, j):
        rates = (
            hers(r, 0, j), at(r, 1, j), at(r, 2, j), at(r, 3, j), at(r, 4, j), hers(r, 5, j),
            hers(r, 6, j), hers(r, 7, j), at(r, 8, j), at(r, 9, j), hers(r, 10, j), hers(r, 11, j),
            at(r, 12, j), hers(r, 13, j), at(r, 14, j), at(r, 15, j), at(r, 16, j),
        )  # fmt: skip
        return rates, (
            at(x, 0, j),
            at(x, 1, j),
            at(x, 2, j),
            hers(x, 3, j),
            hers(x, 4, j),
            at(x, 5, j),
        )

    @kernel
    def add_infectiousness(weights, by_row, force, susceptibility, start, infectious):
        for j in range(ROW):
            rates, x = load(by_row, start, j)
            mean = _mean(rates, susceptibility * force[j], x, weights, j)
            infectious[j] += mean[1] + mean[3]

    @kernel
    def pass_year(weights, by_row, force, susceptibility, start, out):
        """The rows of `out` are the shares at the year's end, and then the flow into cancer."""
        for j in range(ROW):
            rates, x = load(by_row, start, j)
            ic, i_d, ip, i_s, di, cp, ck, ks, ps = rates[:9]
            own = susceptibility * force[j]
            s, i, d, c, k, p = _mean(rates, own, x, weights, j)
            out[j] = x[0] + _INVERSE_POLE * (i_s * i + ks * k + ps * p - own * s)
            out[ROW + j] = x[1] + _INVERSE_POLE * (own * s + di * d - (ic + i_d + ip + i_s) * i)
            out[2 * ROW + j] = x[2] + _INVERSE_POLE * (i_d * i - di * d)
            out[5 * ROW + j] = x[5] + _INVERSE_POLE * (ip * i + cp * c - ps * p)
            if is_female:
                out[3 * ROW + j] = x[3] + _INVERSE_POLE * (ic * i - (cp + ck) * c)
                out[4 * ROW + j] = x[4] + _INVERSE_POLE * (ck * c - ks * k)
                out[6 * ROW + j] = _INVERSE_POLE * ck * c

    return add_infectiousness, pass_year


def _of_any_length(short: Callable, middling: Callable, long: Callable) -> Callable:
    @kernel
    def chosen(length, weights, by_row, force, susceptibility, start, out):
        if length == 0:
            short(weights, by_row, force, susceptibility, start, out)
        elif length == 1:
            middling(weights, by_row, force, susceptibility, start, out)
        else:
            long(weights, by_row, force, susceptibility, start, out)

    return chosen


(_add_mens, _pass_men), (_add_womens, _pass_women) = (
    map(_of_any_length, *(_passages(is_female, len(x)) for x in _POLYNOMIALS))
    for is_female in (False, True)
)


@kernel
def _choose_weights(weights, leaving, force):
    """Write each draw's polynomial into `weights`, and return the place of the longest."""
    highest = np.zeros(ROW, np.float32)
    for group in range(len(force)):
        for j in range(ROW):
            highest[j] = max(highest[j], force[group, j])
    length = 0
    for draw in range(DRAWS):
        fastest = leaving[draw] + _INVERSE_POLE * highest[draw::DRAWS].max()
        for k in range(_WEIGHTS.shape[1]):
            weight = _WEIGHTS[0, k]
            for place, limit in enumerate(_LIMITS):
                beyond = min((fastest / limit - _BLENDED_FROM) / (1 - _BLENDED_FROM), 1)
                if beyond > 0:
                    weight += beyond * (_WEIGHTS[place + 1, k] - weight)
                    length = max(length, place + 1)
            for activity in range(ACTIVITIES):
                weights[k * ROW + activity * DRAWS + draw] = weight
    return length


@kernel
def _add(total, weight, x):
    for j in range(len(total)):
        total[j] += weight * x[j]


@kernel
def _force(by_age, by_activity, infectious, force, mixed):
    """`by_age` is [group, partner's group, row], and holds the transmission and the pole."""
    for group in range(len(force)):
        mixed[:] = 0
        for partner in range(len(force)):
            weights, partners = by_age[group, partner], infectious[partner]
            for j in range(ROW):
                mixed[j] += weights[j] * partners[j]
        own = force[group]
        own[:] = 0
        for activity in range(ACTIVITIES):
            weights = by_activity[activity]
            for shifted in range(ACTIVITIES):
                into = own[shifted * DRAWS :]
                of, by = mixed[activity * DRAWS :], weights[shifted * DRAWS :]
                for j in range(DRAWS):
                    into[j] += by[j] * of[j]


@kernel
def _relative_change(new, old):
    sums = np.zeros((2, ROW), np.float32)
    for group in range(len(new)):
        for j in range(ROW):
            sums[0, j] += abs(new[group, j] - old[group, j])
            sums[1, j] += new[group, j]
    by_draw = sums.reshape(2, ACTIVITIES, DRAWS).sum(axis=1)
    return by_draw[0] / (by_draw[1] + _FAINT)


@kernel
def cancers(
    years, start, force, rates, leaving, mixing, group_of, activity_shares, coverage, efficacy
):
    """Return women's yearly rate of cancer, as [year, age, draw].

    `start` is [men, unvaccinated women and vaccinated women; age; rows], with the ages of the first
    year, and a spare one. `force` is [sex, group, row], times the pole. `leaving` is each sex's
    and draw's fastest rate but for the force.
    """
    by_age, by_activity = mixing
    ages, groups = len(group_of), force.shape[1]
    shares = start.copy()
    shares[2, 0] = float32(coverage) * shares[1, 0]
    shares[1, 0] *= float32(1 - coverage)
    share_of_group = (1 / np.bincount(group_of)).astype(np.float32)
    susceptibility = _ONE, float32(1 - efficacy)
    force, before = force.copy(), force[1].copy()
    pooled = np.empty((3, groups, 6 * ROW), np.float32)
    infectious = np.empty((groups, ROW), np.float32)
    his = np.empty(_WEIGHTS.shape[1] * ROW, np.float32)
    hers = np.empty_like(his)
    mixed = np.empty(ROW, np.float32)
    result = np.zeros((years, ages, DRAWS), np.float32)
    for year in range(years):
        pooled[:] = 0
        for copy in range(3):
            for age, group in enumerate(group_of):
                _add(pooled[copy, group], share_of_group[group], shares[copy, age])
        for group in range(groups):
            for j in range(ROW):
                last = force[1, group, j]
                trend = (last + _FAINT) / (before[group, j] + _FAINT)
                force[1, group, j] = last * min(max(trend, float32(0.5)), float32(2))
                before[group, j] = last
        last_change = np.full(DRAWS, 1e30, np.float32)
        for sweep in range(MOST_ROUNDS):
            guess = force[1].copy()
            f = _choose_weights(hers, leaving[1], force[1])
            infectious[:] = 0
            for g in range(groups):
                for k in range(2):
                    own = pooled[1 + k, g]
                    _add_womens(
                        f, hers, rates[1, g], force[1, g], susceptibility[k], own, infectious[g]
                    )
            _force(by_age[0], by_activity[0], infectious, force[0], mixed)
            m = _choose_weights(his, leaving[0], force[0])
            infectious[:] = 0
            for g in range(groups):
                _add_mens(m, his, rates[0, g], force[0, g], _ONE, pooled[0, g], infectious[g])
            _force(by_age[1], by_activity[1], infectious, force[1], mixed)
            change = _relative_change(force[1], guess)
            allowed = _TOLERANCE * (1 - np.clip(change / last_change, 0.5, 0.97))
            if sweep > 0 and (change <= allowed).all():
                break
            last_change = change + _FAINT
        f = _choose_weights(hers, leaving[1], force[1])
        # From the oldest down, so that each cohort's end is written where it begins the next year.
        for age in range(ages - 1, -1, -1):
            g = group_of[age]
            _pass_men(m, his, rates[0, g], force[0, g], _ONE, shares[0, age], shares[0, age + 1])
            for k in range(2):
                end = shares[1 + k, age + 1]
                _pass_women(
                    f, hers, rates[1, g], force[1, g], susceptibility[k], shares[1 + k, age], end
                )
                for activity, share in enumerate(activity_shares):
                    _add(result[year, age], share, end[6 * ROW + activity * DRAWS :])
    return result
