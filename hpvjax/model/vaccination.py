"""What is done to people, as tables by year, sex and age, and whom a year's offers reach.

The statuses are unvaccinated, protected by each vaccine and, where protection can fail or wane,
vaccinated but unprotected. The last are kept apart so that no later round vaccinates them again.
Protection is leaky, or all or nothing (Smith, Rodrigues and Fine 1984, "Assessment of the
protective efficacy of vaccines against common diseases using case-control and cohort studies").

Arrays of shares end in an axis over the draws. With a stratum, the axis `sex` of the offers runs
through the sexes for each of its levels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from hpvjax.model.balance import total
from hpvjax.model.formulas import Formula
from hpvjax.model.levels import Imposed
from hpvjax.model.screening import Screening
from hpvjax.model.types import TypeBatch
from hpvjax.runtime.arrays import Numbers, namespace

ByVaccine = Float[Numbers, "vaccine sex age draw"]
_YEARS_A_BLOCK = 160  # so that one compiled program serves every usual horizon


class Protection(NamedTuple):
    """What each vaccine does against each batch of types."""

    takes: Float[Array, "*batch vaccine"]  # the share of the vaccinated who become protected
    blocks: Float[Array, "*batch vaccine"]  # the share of infections that protection prevents
    waning: Float[Array, "*batch vaccine"]  # a year

    def gains(self, reached: Float[Array, "age vaccine cell draw"], statuses: int) -> Array:
        """Return what each status gains for each unvaccinated person, in place of the vaccines."""
        protected = list((reached * self.takes[:, None]).swapaxes(0, 1))
        vaccinated = total(list(reached.swapaxes(0, 1)))
        by_status = [-vaccinated, *protected, vaccinated - total(protected)]
        return jnp.stack(by_status[:statuses], axis=1)

    def susceptibility(self, statuses: int) -> Float[Array, "status 1 draw"]:
        """Return what multiplies the force of infection in each status."""
        unprotected = jnp.ones_like(self.blocks[0])
        return jnp.stack([unprotected, *(1 - self.blocks), unprotected][:statuses])[:, None]


class Vaccination(NamedTuple):
    """The numbers of a scenario, which may differ from draw to draw."""

    protection: Protection
    shares: Float[Array, " share"]  # every coverage and uptake, after a first 0
    unknowns: dict[str, Array]  # that its tests and pathways name


class Offers(NamedTuple):
    """Who is offered which vaccine, at each year of age from 0.

    Offers that overlap lie in different *layers*. A programme's rounds come first, and then its
    entries, which have one layer.
    """

    share: Int[np.ndarray, "*when layer sex age"]  # its place in `Vaccination.shares`
    vaccine: Int[np.ndarray, "*when layer sex age"]


class Layers(NamedTuple):
    is_first: Bool[np.ndarray, " layer"]  # of its programme
    is_entry: Bool[np.ndarray, " layer"]
    is_own: Bool[np.ndarray, " layer"]  # of the scenario's own programme, and not of one before it
    lateness: Float[np.ndarray, " layer"]  # the share of the year that passes before its month

    def reach(self, offered: Float[Numbers, "layer sex age draw"]) -> Numbers:
        """Return the share of the unvaccinated whom each layer reaches.

        A round reaches its share of those whom all earlier offers missed. An entry tops its
        programme's rounds up to its own coverage, since a cohort is offered the vaccine once.
        """
        xp = namespace(offered, self.is_first)
        missed = by_earlier_programmes = xp.ones_like(offered[0])
        reached = []
        for share, is_first, is_entry in zip(offered, self.is_first, self.is_entry, strict=True):
            by_earlier_programmes = xp.where(is_first, missed, by_earlier_programmes)
            lacking = share * by_earlier_programmes - (by_earlier_programmes - missed)
            reached.append(xp.where(is_entry, xp.where(lacking < 0, 0, lacking), share * missed))
            missed = missed - reached[-1]
        return xp.stack(reached)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Timeline:
    """What happens when.

    With ageing by groups, every year is cut into the same *parts*, at the months in which something
    happens. For cohorts a year has one part. A *period* is a span of years in which the same
    changes of parameters are in force.
    """

    part_lengths: tuple[float, ...] = field(metadata={"static": True})  # in years
    statuses: tuple[int, ...] = field(metadata={"static": True})  # of each sex; 1 if it has no dose
    lasts: tuple[int, ...] = field(metadata={"static": True})  # years before each vaccine can wane
    batches: tuple[TypeBatch, ...] = field(metadata={"static": True})
    most_solves: int = field(metadata={"static": True})
    changes: tuple[tuple[str, Formula], ...] = field(metadata={"static": True})
    in_force: Bool[np.ndarray, "period change"]  # the last period is that of the far future
    years: Int[np.ndarray, ""]  # fewer than the arrays hold, if they are padded
    period: Int[np.ndarray, " year"]
    # A batch stays at its equilibrium, with no solve, until something is done about it.
    order: Int[np.ndarray, " batch"]  # those that are ever solved come first
    solves: Int[np.ndarray, " year"]  # how many of them are
    layers: Layers
    offers: Offers  # by year and part
    lasting: Offers  # those of the far future
    screening: Screening | None
    stratum: Imposed | None  # by year
    lasting_stratum: Imposed | None

    @property
    def vaccines(self) -> int:
        return len(self.lasts)

    def classes(self, sex: int) -> int:
        """Return how many classes of attendance a sex is followed in."""
        screening = self.screening
        return len(screening.attendance) if screening and screening.is_screened[sex] else 1

    def by_vaccine(self, offers: Offers, by_layer: Numbers, weights: Numbers = None) -> ByVaccine:
        """Return the sum over the layers that give each vaccine, with a weight for each layer."""
        if weights is not None:
            by_layer = by_layer * weights[:, None, None, None]
        if self.vaccines == 1:
            return total(list(by_layer))[None]
        gives = [(offers.vaccine == k)[..., None] for k in range(self.vaccines)]
        return namespace(by_layer).stack([total(list(by_layer * x)) for x in gives])

    def _with_years(self, function: Callable[[np.ndarray], np.ndarray]) -> "Timeline":
        """Return it with this function of each table of what is done in each year."""
        period, solves, offers = jax.tree.map(function, (self.period, self.solves, self.offers))
        screening = self.screening and replace(
            self.screening, invitations=jax.tree.map(function, self.screening.invitations)
        )
        return replace(self, period=period, solves=solves, offers=offers, screening=screening)

    def padded(self) -> "Timeline":
        """Return it in arrays whose shapes do not tell its horizon, or which types it touches."""
        stratum = jax.tree.map(pad_years, self.stratum)
        return replace(self._with_years(pad_years), most_solves=len(self.batches), stratum=stratum)

    def idle(self) -> "Timeline":
        """Return one of the same shapes, and so the same compiled program, that does nothing."""
        in_force, lasting = jax.tree.map(np.zeros_like, (self.in_force, self.lasting))
        return replace(self._with_years(np.zeros_like), in_force=in_force, lasting=lasting)


def pad_years(by_year: np.ndarray) -> np.ndarray:
    """Return the array with its last year repeated, up to a whole number of blocks of years."""
    padding = [(0, -len(by_year) % _YEARS_A_BLOCK)] + [(0, 0)] * (by_year.ndim - 1)
    return np.pad(by_year, padding, "edge")


class Coverage(NamedTuple):
    """What a year's vaccination comes to. None of it depends on infection."""

    unvaccinated: Float[Array, "sex followed draw"]  # as the year's mean, in each level
    unvaccinated_at_end: Float[Array, "sex followed draw"]
    # The share of all people who are vaccinated in the year, at each of `Structure.dosed`.
    vaccinated: ByVaccine
    by_own: ByVaccine  # those of them whom the scenario's own programme reached
    in_stratum: ByVaccine | None = None  # those of them who are in it


def after_round(shares: Array, gains: Array) -> Array:
    """Return a compartment's shares once some of the unvaccinated have changed their status."""
    return shares + gains * shares[:, :1]


def waned(shares: Array, losing: Float[Array, "vaccine age 1 draw"]) -> Array:
    """Return what each status gains as these shares of the protected lose their protection."""
    lost = [share * shares[:, 1 + k] for k, share in enumerate(losing)]
    return jnp.stack([jnp.zeros_like(lost[0]), *(-x for x in lost), total(lost)], axis=1)
