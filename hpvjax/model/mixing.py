"""Who partners with whom.

Each sex offers partnerships by its own rates and preferences, and the partnerships that form are a
weighted geometric mean of the two offers (Garnett and Anderson 1994, "Balancing sexual partnerships
in an age and activity stratified model of HIV transmission in heterosexual populations").

The balanced mixing matrix is a Kronecker product, age ⊗ activity. Mixing by groups makes each
factor a rank-one matrix plus a few bands. It is kept in that form, so that applying it costs a few
operations for each group however many groups there are. Mixing by age gaps is dense over age.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.population import Population
from hpvjax.model.scope import SUFFIXES, Scope
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import namespace
from hpvjax.runtime.batching import differentiated_as, stored
from hpvjax.runtime.devices import on_cpu

_SPREAD_GROWS_FROM = 15  # years of age
_MOST_WRITTEN_OUT = 32  # age groups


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
        bands = {-offset: shift(band, -offset) for offset, band in self.bands.items()}
        return Factor(self.right, self.left, bands)

    def scale_rows(self, by: Float[Array | np.ndarray, " group"]) -> "Factor":
        return Factor(self.left * by, self.right, {k: b * by for k, b in self.bands.items()})


def _product(matrix: Array, x: Array) -> Array:
    return jnp.einsum("ab...,bc...->ac...", matrix, x, precision="highest")


@differentiated_as(_product)
def _written_out(matrix: Array, x: Array) -> Array:
    """Multiply term by term, as a matrix library would first move the batch to the front."""
    return stored(total([matrix[:, k, None] * row for k, row in enumerate(stored(x))]))


class DenseFactor(NamedTuple):
    matrix: Float[Array, "group group *batch"]

    def apply(self, x: Float[Array, "group column *batch"]) -> Float[Array, "group column *batch"]:
        if len(x) > _MOST_WRITTEN_OUT or not on_cpu():
            return _product(self.matrix, x)
        if x.ndim == 2:  # one state may be under vmap, where storing only costs
            return (self.matrix[:, :, None] * x).sum(axis=1)
        return _written_out(self.matrix, x)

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
        """Return new infected partners a person a year, given the other sex's infected shares."""
        by_age = self.age.apply(infected)
        left, right, bands = self.activity  # which has no band but the diagonal
        at_random = total([share * by_age[:, k] for k, share in enumerate(right)])
        return left * at_random[:, None] + bands[0] * by_age


def shift(x: Array, offset: int) -> Array:
    """Return `x[i + offset]` at each i, and 0 where there is no such row."""
    if offset == 0:
        return x
    padding = [(max(-offset, 0), max(offset, 0))] + [(0, 0)] * (x.ndim - 1)
    return namespace(x).pad(x, padding)[max(offset, 0) :][: len(x)]


def build_mixing(population: Population, scope: Scope) -> tuple[Mixing, Mixing]:
    """Return the balanced partner rates of males and of females."""
    theta = scope["theta"]
    activity_shares = population.activity_shares
    by_activity = _normalise(scope["activity_rates"].ravel() * activity_shares)
    offers = _offers(by_activity, by_activity, scope["EPSr"], scope["unlike_activity"])
    activity = _balance(offers, offers, theta)

    age_shares = population.age_shares
    males, females = (
        _normalise(scope.of_sex("age_rates", sex) * scope.of_sex("age_factor", sex) * shares)
        for sex, shares in zip(SUFFIXES, age_shares, strict=True)
    )
    pair_ages = _by_gaps if population.structure.age_mixing == "gaps" else _by_groups
    age = pair_ages(population.structure, scope, males, females)

    # The sexes' totals are balanced as their offers are.
    men, women = population.people.sum(axis=1)
    of_males = scope["mean_partner_rate"] * (women / men) ** theta
    of_females = of_males * (men / women)
    return (
        Mixing(age.scale_rows(of_males / age_shares[0]), activity.scale_rows(1 / activity_shares)),
        Mixing(
            age.transpose().scale_rows(of_females / age_shares[1]),
            activity.transpose().scale_rows(1 / activity_shares),
        ),
    )


def _by_groups(structure: Structure, scope: Scope, males: Array, females: Array) -> Factor:
    """People prefer their own age group, but some of those partnerships cross the age gap."""

    def offers(own: Array, other: Array, name: str, gap: int) -> _Wishes:
        chosen = _offers(own, other, scope["EPSa"], scope["unlike_age"], scope.get(name))
        return _move_same_age(chosen, gap, scope["Gamma"])

    return _balance(
        offers(males, females, "age_preference_m", -structure.age_gap),
        offers(females, males, "age_preference_f", structure.age_gap),
        scope["theta"],
    )


def _by_gaps(structure: Structure, scope: Scope, males: Array, females: Array) -> DenseFactor:
    """Partners' age gaps follow a Laplace distribution, which widens with the couple's age."""
    man = structure.midpoints[:, None]
    woman = structure.midpoints
    years = np.maximum((man + woman) / 2 - _SPREAD_GROWS_FROM, 0)
    spread = scope["gap_spread"] + scope["gap_growth"] * years
    distance = np.sqrt(2) * abs(man - woman - scope["gap_mean"]) / spread
    xp = namespace(distance, males, females)
    liking = xp.exp(-distance) / spread

    def offers(own: Array, other: Array, liking: Array) -> Array:
        liked = liking * other
        in_all = liked.sum(axis=1, keepdims=True)
        preferred = liked / xp.where(in_all > 0, in_all, 1)
        return own[:, None] * ((1 - scope["EPSa"]) * preferred + scope["EPSa"] * other)

    by_males = offers(males, females, liking)
    by_females = offers(females, males, liking.T).T
    return DenseFactor(_power(by_males, 1 - scope["theta"]) * _power(by_females, scope["theta"]))


class _Wishes(NamedTuple):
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
) -> _Wishes:
    """A share `epsilon` goes in proportion to the other sex's supply, and the rest as preferred."""
    groups = len(own)
    xp = namespace(own, epsilon, preference)
    if groups == 1:
        return _Wishes(own, xp.ones(1), other, {0: own})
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
    return _Wishes(own, spread, other, bands)


def _move_same_age(offers: _Wishes, gap: int, share: Array) -> _Wishes:
    groups = len(offers.own)
    if gap == 0 or abs(gap) >= groups:
        return offers
    partner = np.arange(groups) + gap
    moving = share * ((partner >= 0) & (partner < groups))
    same_age = offers.bands[0]
    bands = {**offers.bands, 0: (1 - moving) * same_age, gap: offers.band(gap) + moving * same_age}
    return offers._replace(bands=bands)


def _balance(male: _Wishes, female: _Wishes, theta: Array) -> Factor:
    """Return the partnerships, males by row: males' offers^(1 - theta) · females' offers^theta."""
    left = male.own * _power(male.spread, 1 - theta)
    right = female.own * _power(female.spread, theta)
    bands = {
        k: _power(male.band(k), 1 - theta) * _power(shift(female.band(-k), k), theta)
        - left * shift(right, k)
        for k in sorted({*male.bands, *(-k for k in female.bands)})
    }
    return Factor(left, right, bands)


def _power(base: Array, exponent: Array) -> Array:
    """Return 0 where nothing is offered, whatever the exponent, with a finite gradient."""
    xp = namespace(base, exponent)
    offered = base > 0
    return xp.where(offered, xp.where(offered, base, 1.0) ** exponent, 0.0)
