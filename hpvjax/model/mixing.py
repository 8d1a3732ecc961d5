"""Who partners with whom, after Garnett and Anderson.

The balanced mixing matrix is a Kronecker product, age ⊗ activity. Mixing by groups makes each
factor a rank-one matrix plus a few bands. It is kept in that form, so that applying it costs a few
operations for each group however many groups there are. Mixing by age gaps is dense over age.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.scope import SUFFIXES, Scope
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import namespace

_SPREAD_GROWS_FROM = 15  # years of age


class Factor(NamedTuple):
    """The matrix `outer(left, right)`, with `bands[k][i]` added at row i and column i + k."""

    left: Float[Array, "group *batch"]
    right: Float[Array, "group *batch"]
    bands: dict[int, Float[Array, "group *batch"]]

    def apply(self, x: Float[Array, "group column *batch"]) -> Float[Array, "group column *batch"]:
        result = self.left[:, None] * (self.right[:, None] * x).sum(axis=0)
        for offset, band in self.bands.items():
            result += band[:, None] * shift(x, offset)
        return result

    def dense(self) -> Float[Array, "group group"]:
        return self.apply(namespace(self.left).eye(len(self.left)))

    def transpose(self) -> "Factor":
        return Factor(self.right, self.left, {-k: shift(b, -k) for k, b in self.bands.items()})

    def scale_rows(self, by: Float[Array | np.ndarray, " group"]) -> "Factor":
        return Factor(self.left * by, self.right, {k: b * by for k, b in self.bands.items()})


class DenseFactor(NamedTuple):
    matrix: Float[Array, "group group *batch"]

    def apply(self, x: Float[Array, "group column *batch"]) -> Float[Array, "group column *batch"]:
        return jnp.einsum("ab...,bc...->ac...", self.matrix, x, precision="highest")

    def dense(self) -> Float[Array, "group group"]:
        return self.matrix

    def transpose(self) -> "DenseFactor":
        return DenseFactor(self.matrix.T)

    def scale_rows(self, by: Float[Array | np.ndarray, " group"]) -> "DenseFactor":
        return DenseFactor(self.matrix * by[:, None])


class Mixing(NamedTuple):
    """One sex's partner rates: M[s, a, t, b] = activity[s, t] · age[a, b], a person a year."""

    age: Factor | DenseFactor
    activity: Factor

    def exposure(
        self, infected: Float[Array, "age activity *batch"]
    ) -> Float[Array, "age activity *batch"]:
        """New infected partners a person a year, given the other sex's infected shares."""
        return self.activity.apply(self.age.apply(infected).swapaxes(0, 1)).swapaxes(0, 1)


def shift(x: Array, offset: int) -> Array:
    """`result[i] = x[i + offset]`, and 0 where there is no such row."""
    if offset == 0:
        return x
    padding = [(max(-offset, 0), max(offset, 0))] + [(0, 0)] * (x.ndim - 1)
    return namespace(x).pad(x, padding)[max(offset, 0) :][: len(x)]


def build_mixing(structure: Structure, p: Scope) -> tuple[Mixing, Mixing]:
    """The balanced partner rates of males and of females."""
    activity_shares = np.asarray(structure.activity_shares)
    by_activity = _normalise(p["activity_rates"].ravel() * activity_shares)
    offers = _offers(by_activity, by_activity, p["EPSr"], p["unlike_activity"])
    activity = _balance(offers, offers, p["theta"])

    males, females = (
        _normalise(p.of_sex("age_rates", s) * p.of_sex("age_factor", s) * structure.age_shares)
        for s in SUFFIXES
    )
    pair = _by_gaps if structure.age_mixing == "gaps" else _by_groups
    age = pair(structure, p, males, females)

    def per_person(age: Factor | DenseFactor, activity: Factor) -> Mixing:
        return Mixing(
            age.scale_rows(p["mean_partner_rate"] / structure.age_shares),
            activity.scale_rows(1 / activity_shares),
        )

    return per_person(age, activity), per_person(age.transpose(), activity.transpose())


def _by_groups(structure: Structure, p: Scope, males: Array, females: Array) -> Factor:
    def offers(own: Array, other: Array, name: str, gap: int) -> _Offers:
        preference = p.get(name)
        chosen = _offers(own, other, p["EPSa"], p["unlike_age"], preference)
        return _move_same_age(chosen, gap, p["Gamma"])

    return _balance(
        offers(males, females, "age_preference_m", -structure.age_gap),
        offers(females, males, "age_preference_f", structure.age_gap),
        p["theta"],
    )


def _by_gaps(structure: Structure, p: Scope, males: Array, females: Array) -> DenseFactor:
    """Partners' age gaps follow a Laplace distribution, which widens with the couple's age."""
    man, woman = structure.midpoints[:, None], structure.midpoints
    years = np.maximum((man + woman) / 2 - _SPREAD_GROWS_FROM, 0)
    spread = p["gap_spread"] + p["gap_growth"] * years
    distance = np.sqrt(2) * abs(man - woman - p["gap_mean"]) / spread
    xp = namespace(distance, males, females)
    liking = xp.exp(-distance) / spread

    def offers(own: Array, other: Array, liking: Array) -> Array:
        liked = liking * other
        in_all = liked.sum(axis=1, keepdims=True)
        preferred = liked / xp.where(in_all > 0, in_all, 1)
        return own[:, None] * ((1 - p["EPSa"]) * preferred + p["EPSa"] * other)

    by_males, by_females = offers(males, females, liking), offers(females, males, liking.T).T
    return DenseFactor(_power(by_males, 1 - p["theta"]) * _power(by_females, p["theta"]))


class _Offers(NamedTuple):
    """The share of all partnerships that group i of one sex offers to group j of the other.

    It is `own[i] · spread[i] · other[j]`, except on the bands, where it is `bands[j - i][i]`.
    """

    own: Array
    spread: Array
    other: Array
    bands: dict[int, Array]

    def band(self, offset: int) -> Array:
        if offset in self.bands:
            return self.bands[offset]
        return self.own * self.spread * shift(self.other, offset)


def _normalise(x: Array) -> Array:
    return x / x.sum()


def _offers(
    own: Array, other: Array, epsilon: Array, unlike: Array, preference: Array | None = None
) -> _Offers:
    groups, xp = len(own), namespace(own, epsilon, preference)
    if groups == 1:
        return _Offers(own, xp.ones(1), other, {0: own})
    if preference is None:
        spread = epsilon + (1 - epsilon) * unlike / (1 - other)
        chosen = {0: 1 - unlike}
    else:
        spread = xp.broadcast_to(epsilon, (groups,))
        chosen = {
            k: xp.pad(xp.diagonal(preference, k), (max(-k, 0), max(k, 0)))
            for k in range(1 - groups, groups)
        }
    bands = {k: own * ((1 - epsilon) * c + epsilon * shift(other, k)) for k, c in chosen.items()}
    return _Offers(own, spread, other, bands)


def _move_same_age(offers: _Offers, gap: int, share: Array) -> _Offers:
    groups = len(offers.own)
    if gap == 0 or abs(gap) >= groups:
        return offers
    partner = np.arange(groups) + gap
    moving = share * ((partner >= 0) & (partner < groups))
    same_age = offers.bands[0]
    bands = {**offers.bands, 0: (1 - moving) * same_age, gap: offers.band(gap) + moving * same_age}
    return offers._replace(bands=bands)


def _balance(male: _Offers, female: _Offers, theta: Array) -> Factor:
    """Partnerships, males by row: what males offer^(1 - theta) · what females offer^theta."""
    left = male.own * _power(male.spread, 1 - theta)
    right = female.own * _power(female.spread, theta)
    bands = {
        k: _power(male.band(k), 1 - theta) * _power(shift(female.band(-k), k), theta)
        - left * shift(right, k)
        for k in sorted({*male.bands, *(-k for k in female.bands)})
    }
    return Factor(left, right, bands)


def _power(base: Array, exponent: Array) -> Array:
    """0 where nothing is offered, whatever the exponent, with a finite gradient."""
    offered, xp = base > 0, namespace(base, exponent)
    return xp.where(offered, xp.where(offered, base, 1.0) ** exponent, 0.0)
