"""The sexes and ages that results are given for, as weights on those that the model follows."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hpvjax.model.population import standard_weights
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH, Structure
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.study import Study

ALL_AGES = "all"
STANDARDISED = "standardised"

Weights = Float[np.ndarray, "year row sex age"]
_IS_OF_SEX = np.array([[name in (sex, "both") for sex in SEXES] for name in SEXES_AND_BOTH])


class ReportedRows:
    """The types, sexes and ages of a forecast's tables, in some years.

    All types together have five-year bands, all ages and any standard. A group of types has the
    last two. `by_age` gives them all of these, and each of the followed ages too.
    """

    def __init__(self, study: Study, years: np.ndarray, by_age: bool = False) -> None:
        structure = study.structure
        followed = structure.followed
        self._study = study
        self._years = years
        self._bands = followed.age_bands
        self._means: dict[tuple[float, ...], Weights] = {}
        # The ages that a survey would report: they do not overlap, and they cover the model's.
        self._surveyed = Structure(
            tuple(sorted({x for band in self._bands.values() for x in band}))
        )
        if by_age or list(self._surveyed.bands_by_label) != list(self._bands):
            self._surveyed = followed
            self._bands = followed.bands_by_label | self._bands
        has_standard = any(measure.standard for measure in study.measures)
        wide = [ALL_AGES, *[STANDARDISED] * has_standard]
        self._ages = [*self._bands, *wide]
        rows = [
            (types.name, sex, age)
            for types in study.reported_types
            for sex in SEXES_AND_BOTH
            for age in (self._ages if by_age or types.name == ALL_TYPES else wide)
        ]
        self.labels = pd.DataFrame(rows, columns=["type", "sex", "age"])
        # Each row's place among those of all types, which come first.
        self.of_all_types = np.array(
            [len(self._ages) * SEXES_AND_BOTH.index(x) + self._ages.index(y) for _, x, y in rows]
        )

    def place(self, sex: str = "both", age: str = ALL_AGES) -> np.ndarray:
        """Return the row of this sex and age, for each of the reported types."""
        return np.flatnonzero((self.labels["sex"] == sex) & (self.labels["age"] == age))

    def _holds(self, ages: Structure) -> Float[np.ndarray, "row sex age"]:
        """Return the share of each age in each row. Ages below the model go with its first."""
        first = self._study.structure.age_edges[0]
        bands = [(low if low > first else 0, high) for low, high in self._bands.values()]
        within = np.zeros((len(self._ages), ages.ages))
        within[: len(bands) + 1] = [ages.share_within(*band) for band in [*bands, (0, np.inf)]]
        return (_IS_OF_SEX[:, None, :, None] * within[:, None]).reshape(-1, len(SEXES), ages.ages)

    def counts(self, ages: Structure) -> Weights:
        """Return the people of each sex and age in each row of all types. A standard has none."""
        people = self._study.people.by_year(self._study.structure, self._years, ages)
        return people[:, None] * self._holds(ages)

    @cached_property
    def people(self) -> Float[np.ndarray, "year row"]:
        return self.counts(self._study.structure.followed).sum(axis=(2, 3))[:, self.of_all_types]

    def means(self, standard: tuple[float, ...]) -> Weights:
        """Return the weights that give a measure's value in each row of all types."""
        if standard in self._means:
            return self._means[standard]
        followed = self._study.structure.followed
        weights = self._means[standard] = self.counts(followed)
        # Where a year has nobody of some ages, each counts alike.
        weights += self._holds(followed) * ~weights.any(axis=(2, 3), keepdims=True)
        weights /= np.maximum(weights.sum(axis=(2, 3), keepdims=True), np.finfo(float).tiny)
        if standard:
            people = self._study.population.by_year_of_age
            by_sex = [standard_weights(followed, people * x[:, None], standard) for x in _IS_OF_SEX]
            weights[:, len(self._ages) - 1 :: len(self._ages)] = by_sex
        return weights

    @cached_property
    def surveyed(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a survey observes, as [sex, age], and how many years of age each spans."""
        places = [self._ages.index(label) for label in self._surveyed.age_labels]
        return places + len(self._ages) * np.arange(len(SEXES))[:, None], self._surveyed.widths

    def of_surveyed(self, standard: tuple[float, ...]) -> Float[np.ndarray, "year row surveyed"]:
        """Return the weights by which all types' rows follow from those that a survey observes."""
        followed = self._study.structure.followed
        holds = [followed.share_within(*band) for band in self._surveyed.bands_by_label.values()]
        means = self.means(standard)
        return (means @ np.transpose(holds)).reshape(*means.shape[:2], -1)


def with_means(study: Study, values: xr.DataArray) -> xr.DataArray:
    """Append the means of rates over both sexes and all ages, in the study's own people."""
    people = study.population.aged(0, np.inf)
    weights = xr.DataArray(people, {x: values[x] for x in ("sex", "age")})

    def and_mean(x: xr.DataArray, axis: str, label: str) -> tuple[xr.DataArray, xr.DataArray]:
        mean = ((x * weights).sum(axis, skipna=False) / weights.sum(axis)).expand_dims(
            {axis: [label]}
        )
        total = weights.sum(axis).expand_dims({axis: [label]})
        return xr.concat([x, mean], axis), xr.concat([weights, total], axis)

    values, weights = and_mean(values, "sex", "both")
    return and_mean(values, "age", ALL_AGES)[0].transpose(..., "sex", "age")
