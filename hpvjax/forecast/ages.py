"""The people and types that results are given for, as weights on the ages that are followed."""

from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hpvjax.model.measures import View
from hpvjax.model.population import standard_weights
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH, STANDARD_BAND, Structure
from hpvjax.model.types import EVERY_TYPE
from hpvjax.study.study import Study

ALL_AGES = "all"
EVERYONE = "all"  # in the column `among`, beside a stratum's levels
STANDARDISED = "standardised"

Weights = Float[np.ndarray, "year row sex age"]
_IS_OF_SEX = np.array([[name in (sex, "both") for sex in SEXES] for name in SEXES_AND_BOTH])
_TINY = np.finfo(float).tiny


def reported_views(study: Study) -> list[View]:
    """Return all types, each group of types, and all types in each level of a stratum."""
    return [*map(View, study.reported_types), *(View(among=x) for x in study.people.levels)]


class ReportedRows:
    """The views, sexes and ages of a forecast's tables, in some years.

    All types together have five-year bands, all ages and any standard. A group of types has the
    last two. `by_age` gives them all of these, and each of the followed ages too.
    """

    def __init__(self, study: Study, years: np.ndarray, by_age: bool = False) -> None:
        followed = study.structure.followed
        self.study = study
        self._years = years
        self._bands = followed.age_bands
        self._standard = next((x.standard for x in study.measures if x.standard), ())
        self._means: dict[tuple, Weights] = {}
        # The ages that a survey would report: they do not overlap, and they cover the model's.
        self._surveyed = Structure(
            tuple(sorted({x for band in self._bands.values() for x in band}))
        )
        if by_age or list(self._surveyed.bands_by_label) != list(self._bands):
            self._surveyed = followed
            self._bands = followed.bands_by_label | self._bands
        wide = [ALL_AGES, STANDARDISED] if self._standard else [ALL_AGES]
        self._ages = [*self._bands, *wide]
        self.views = reported_views(study)
        rows = [
            (place, view.types.name, view.among or EVERYONE, sex, age)
            for place, view in enumerate(self.views)
            for sex in SEXES_AND_BOTH
            for age in (self._ages if by_age or view.types == EVERY_TYPE else wide)
        ]
        self.labels = pd.DataFrame(rows, columns=["view", "type", "among", "sex", "age"])
        self.view_of = self.labels.pop("view").to_numpy()
        self._sex_and_age = [row[-2:] for row in rows]
        # Each row's place among those of all types and everyone, which come first.
        self.of_all_types = np.array(list(map(self._sex_and_age.index, self._sex_and_age)))

    def place(self, sex: str = "both", age: str = ALL_AGES) -> np.ndarray:
        """Return the row of this sex and age, for each view."""
        return np.flatnonzero(self.of_all_types == self._sex_and_age.index((sex, age)))

    def _holds(self, ages: Structure) -> Float[np.ndarray, "row sex age"]:
        """Return the share of each age in each row. Ages below the model go with its first."""
        first = self.study.structure.age_edges[0]
        bands = [(low if low > first else 0, high) for low, high in self._bands.values()]
        within = np.zeros((len(self._ages), ages.ages))
        within[: len(bands) + 1] = [ages.share_within(*band) for band in [*bands, (0, np.inf)]]
        return (_IS_OF_SEX[:, None, :, None] * within[:, None]).reshape(-1, len(SEXES), ages.ages)

    def _people(self, ages: Structure, among: str) -> Float[np.ndarray, "year sex age"]:
        people = self.study.people.by_year(self.study.structure, self._years, ages)
        return people * self.study.people.share_among(among, self._years, ages.midpoints)

    def counts(self, ages: Structure, among: str = "") -> Weights:
        """Return the people of each sex and age in each row of all types. A standard has none."""
        return self._people(ages, among)[:, None] * self._holds(ages)

    @cached_property
    def people(self) -> Float[np.ndarray, "year row"]:
        followed = self.study.structure.followed
        by_view = np.array([self._people(followed, view.among) for view in self.views])
        in_rows = np.tensordot(by_view, self._holds(followed), ((2, 3), (1, 2)))
        return in_rows[self.view_of, :, self.of_all_types].T

    @cached_property
    def is_empty(self) -> Bool[np.ndarray, "year row"]:
        """Whether a row is of a level that has nobody then, as before an epidemic."""
        is_standard = (self.labels["age"] == STANDARDISED).to_numpy()
        people = self.people[:, np.arange(len(self.labels)) - is_standard]  # which follows all ages
        return (people == 0) & (self.labels["among"] != EVERYONE).to_numpy()

    def means(self, standard: tuple[float, ...], view: View = View()) -> Weights:  # noqa: B008
        """Return the weights that give a measure's value in each row of a view.

        Views with the same weights get the same array. So that measures do too, one with no
        standard takes another's, for a row that no table shows.
        """
        standard = standard or self._standard
        own = self.of_all_types[self.view_of == self.views.index(view)]
        key = standard, view.among, len(own)
        if key not in self._means:
            followed = self.study.structure.followed
            holds = self._holds(followed)[own]
            weights = self._people(followed, view.among)[:, None] * holds
            # Where a year has nobody of some ages, each counts alike.
            weights += holds * ~weights.any(axis=(2, 3), keepdims=True)
            weights /= np.maximum(weights.sum(axis=(2, 3), keepdims=True), _TINY)
            if standard:
                ages = len(own) // len(SEXES_AND_BOTH)
                weights[:, ages - 1 :: ages] = self._standardised(standard, view.among)
            self._means[key] = weights
        return self._means[key]

    def _standardised(self, standard: tuple[float, ...], among: str) -> Weights:
        """Return the weights of a standardised rate, for each sex and for both.

        As for a data row, a level's own people weigh the ages within each of the standard's bands,
        and a band that has none of them is left out.
        """
        followed = self.study.structure.followed
        people = self.study.population.by_year_of_age
        usual = np.array(
            [standard_weights(followed, people * x[:, None], standard) for x in _IS_OF_SEX]
        )
        band = np.minimum(followed.midpoints // STANDARD_BAND, len(standard) - 1)
        shares = self.study.people.share_among(among, self._years, followed.midpoints)
        own = usual * shares[:, None]
        whole, part = (
            x.sum(axis=-2, keepdims=True) @ (band == band[:, None]) for x in (usual, own)
        )
        left_out = np.where(part > 0, 0, usual).sum(axis=(2, 3), keepdims=True)
        return own / np.maximum(part, _TINY) * whole / np.maximum(1 - left_out, _TINY)

    @cached_property
    def surveyed(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a survey observes, as [sex, age], and how many years of age each spans."""
        places = [[self.place(sex, age)[0] for age in self._surveyed.age_labels] for sex in SEXES]
        return np.array(places), self._surveyed.widths

    @cached_property
    def of_surveyed(self) -> dict[tuple, Float[np.ndarray, "year row surveyed"]]:
        """For each standard, the weights by which all types' rows follow from a survey's."""
        bands = self._surveyed.bands_by_label.values()
        holds = np.transpose([self.study.structure.followed.share_within(*x) for x in bands])
        weights = {x.standard: self.means(x.standard) @ holds for x in self.study.measures}
        return {standard: x.reshape(*x.shape[:2], -1) for standard, x in weights.items()}
