"""What a forecast takes of each year: weighted sums over the sexes and ages.

They are taken on the device, as each year is solved, so that only what will be reported reaches the
host. Every result ends in an axis over the draws.
"""

from dataclasses import dataclass, field
from itertools import product, starmap
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.economics.ledger import years_left_at_points
from hpvjax.forecast.ages import ReportedRows
from hpvjax.forecast.predictions import Series
from hpvjax.model.balance import total
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.model.measures import Values, View
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import pad_years
from hpvjax.solvers.years import Year


class _Sum(NamedTuple):
    view: int
    measure: str
    weights: int  # its place among the reader's


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sums:
    """The reader of a forecast's years. Each of its `quantities` is some sums, end to end."""

    views: tuple[View, ...] = field(metadata={"static": True})
    quantities: tuple[tuple[str, tuple[_Sum, ...]], ...] = field(metadata={"static": True})
    risks: tuple[Measure, ...] = field(metadata={"static": True})  # that cohorts have one of
    overall: int = field(metadata={"static": True})  # the row of both sexes and all ages
    weights: list[Float[np.ndarray, "year sex row followed"]]
    dosed: Float[np.ndarray, "year sex row dosed"]  # the people in each row of all types
    people: Float[np.ndarray, "year sex followed"]
    # The chance of being alive at each age, for one who was at the first; and the same for each
    # earlier age of the cohorts who are there in the first year.
    alive: Float[np.ndarray, "year sex followed"] | None
    alive_before: Float[np.ndarray, "sex followed earlier"] | None

    @classmethod
    def of(cls, clock: Clock, rows: ReportedRows, series: Series, dtype: type) -> "Sums":
        study = rows.study
        structure = study.structure
        years = clock.programme_years
        people = study.people.by_year(structure, years)
        rates = tuple(measure for measure in study.measures if measure.is_rate)

        # Each quantity's terms are a view, a measure and its weights, which several may share.
        means = [(x, y, rows.means(y.standard, x)) for y in study.measures for x in rows.views]
        terms = {"mean": means}
        if clock.reads_ends(structure):
            terms["end"] = [(view._replace(at_end=True), x, y) for view, x, y in means]
        if study.people.demography:
            lost = np.moveaxis(people[..., None] * years_left_at_points(study, years), -1, 1)
            terms["years_lost"] = [(View(), measure, lost) for measure in rates]
        terms["series"] = [(*key, own) for key, own in series.weights.items()]
        every = [term for own in terms.values() for term in own]
        views = tuple(dict.fromkeys([*study.views, *(view for view, _, _ in every)]))
        weights = {id(own): own for _, _, own in every}

        def as_sum(view: View, measure: Measure, own: np.ndarray) -> _Sum:
            return _Sum(views.index(view), measure.name, list(weights).index(id(own)))

        def packed(by_year: np.ndarray) -> np.ndarray:
            return pad_years(by_year.astype(dtype))

        alive = before = None
        if study.people.demography and structure.has_cohorts:
            alive, before = study.people.demography.survival(years, structure.followed)
        return cls(
            views=views,
            quantities=tuple((k, tuple(starmap(as_sum, x))) for k, x in terms.items() if x),
            risks=() if alive is None else rates,
            overall=int(rows.place()[0]),
            weights=[packed(x.swapaxes(1, 2)) for x in weights.values()],
            dosed=packed(rows.counts(structure.dosed).swapaxes(1, 2)),
            people=packed(people),
            alive=None if alive is None else packed(alive),
            alive_before=None if before is None else before.astype(dtype),
        )

    def __call__(self, index: Array, year: Year) -> tuple[dict[str, Array], Array | None]:
        like = year.coverage.unvaccinated[0]
        kept = self.of_values(index, year.values, like)
        dosed = self.dosed[index]
        for name in ("vaccinated", "in_stratum"):
            if (shares := getattr(year.coverage, name)) is not None:
                kept[name] = jnp.einsum("sra,vsad->vrd", dosed, shares)
        kept["by_own"] = (year.coverage.by_own * dosed[:, self.overall, :, None]).sum(axis=(1, 2))
        if year.workload is not None:
            kept["workload"] = (year.workload * self.people[index, ..., None]).sum(axis=(2, 3))
        kept["carriers"] = (year.carrying * self.people[index, ..., None]).sum(axis=(1, 2))
        return kept, self._risks_in(index, year.values[0], like) if self.risks else None

    def of_values(self, index: Array, values: list[Values], like: Array) -> dict[str, Array]:
        """Return each quantity, with one year's weights. `like` has the shape of one value."""
        every = dict.fromkeys(x for _, sums in self.quantities for x in sums)
        by_sex: dict[_Sum, list[Array]] = {x: [] for x in every}
        # Values with the same weights go into one product, which is quicker than many small ones.
        for (place, weights), sex in product(enumerate(self.weights), range(len(SEXES))):
            own = {x: values[x.view][sex].get(x.measure) for x in every if x.weights == place}
            if found := {x: value for x, value in own.items() if value is not None}:
                sums = jnp.tensordot(weights[index, sex], jnp.stack([*found.values()], 1), 1)
                for k, x in enumerate(found):
                    by_sex[x].append(sums[:, k])

        def of_both(x: _Sum) -> Array:
            rows = self.weights[x.weights].shape[-2]
            return total(by_sex[x] or [jnp.zeros((rows, *like.shape[1:]), like.dtype)])

        return {name: jnp.concatenate(list(map(of_both, sums))) for name, sums in self.quantities}

    def _events(self, values: Values, like: Array) -> Float[Array, "risk sex followed *draw"]:
        zeros = jnp.zeros_like(like)
        return jnp.array([[own.get(x.name, zeros) / x.per for own in values] for x in self.risks])

    def _risks_in(self, index: Array, values: Values, like: Array) -> Array:
        """Return what a year adds to each cohort's risk, from the last cohort to enter."""
        assert self.alive is not None
        added = self._events(values, like) * self.alive[index, ..., None]
        years, _, ages = self.alive.shape
        cohorts = jnp.zeros((*added.shape[:2], years + ages - 1, added.shape[-1]), added.dtype)
        return lax.dynamic_update_slice_in_dim(cohorts, added, years - 1 - index, axis=2)

    def risks_before(self, at_rest: Values, like: Array) -> Float[Array, "risk sex followed"]:
        """Return what the cohorts of the first year had met with at their earlier ages."""
        assert self.alive_before is not None
        return jnp.einsum("rse,sae->rsa", self._events(at_rest, like), self.alive_before)
