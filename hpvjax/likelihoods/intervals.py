"""The likelihood that weighs each row by its own precision."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hpvjax.likelihoods.base import Likelihood, Noise, TableRow, Terms, by_draw
from hpvjax.likelihoods.densities import beta_binomial, negative_binomial, normal
from hpvjax.likelihoods.design import Design, Kinds, pad
from hpvjax.model.history import Measure
from hpvjax.model.structure import Structure
from hpvjax.tables.words import FALL

DISCREPANCY = "discrepancy"
_INTERVAL_IN_SDS = 3.92
_NONE_SEEN = 3.689  # the upper 95% limit of a Poisson mean when the count is 0
# In each sex and age group, where the study's own data give no size.
_USUAL_TESTED = 500
_USUAL_PERSON_YEARS = 10  # for each of a rate's `per`
_LEAST_DELTA = 1e-8


class IntervalsLikelihood(Likelihood):
    """One term for each row, weighed by its reported interval or else by its counts.

    `discrepancy` is the relative error that each row is allowed beyond its sampling error.
    """

    explanation = (
        "The likelihood weighs each row once, by its reported interval or its counts, and by the "
        "model's own relative error (discrepancy) if the study allows for one."
    )
    parameters = {DISCREPANCY: None}  # noqa: RUF012 (a ClassVar of the base)
    traced = ("design", "_kinds", "_sd", "_trials", "_exposure")

    def __init__(
        self, data: pd.DataFrame, design: Design, structure: Structure, measures: Sequence[Measure]
    ):
        super().__init__(data, design, structure, measures)
        value, lower, upper = (data[name].to_numpy(float) for name in ("value", "lower", "upper"))
        has_interval, is_fall = lower < upper, (data["unit"] == FALL).to_numpy()
        with np.errstate(all="ignore"):
            width = np.where(is_fall, np.log((100 - lower) / (100 - upper)), upper - lower)
            self._sd = np.where(has_interval, width / _INTERVAL_IN_SDS, 0)
            trials = np.select(
                [value == 0, value == 100],
                [100 * _NONE_SEEN / upper, 100 * _NONE_SEEN / (100 - lower)],
                value * (100 - value) / self._sd**2,
            )
        self._trials = np.where(has_interval, trials, data["tested"])
        self._exposure = data["person_years"].to_numpy(float) / self.per
        is_counted = self.is_rate & ~has_interval & (data["cases"] >= 0) & (self._exposure > 0)
        kinds = np.select([is_fall, is_counted, ~self.is_rate & (self._trials > 0)], range(3), 3)
        self._kinds = Kinds(kinds, 4, is_padded=design.is_padded)
        self._falls, self._counted, self._tested, self._plain = self._kinds.members
        # The count is exact, where the rate beside it may be rounded.
        with np.errstate(all="ignore"):
            self.observed = np.where(kinds == 1, data["cases"] / self._exposure, value)
        if design.is_padded:
            self._sd, self._trials, self._exposure = map(
                pad, (self._sd, self._trials, self._exposure)
            )

    @staticmethod
    def problem(row: TableRow, measure: Measure, given: Sequence[str]) -> str | None:
        counted = row.cases >= 0 and row.person_years > 0 if measure.is_rate else row.tested > 0
        if row.lower < row.upper or (counted and row.unit != FALL) or DISCREPANCY in given:
            return None
        counts = "cases and person_years, " if measure.is_rate else "tested, "
        return (
            "the likelihood 'intervals' cannot weigh this row. Expected an interval with lower "
            f"below upper, {counts * (row.unit != FALL)}or a {DISCREPANCY} above 0 in the study."
        )

    def by_row(self, terms: Array, observed: Array, noise: Noise) -> Array:
        model, delta = self.design.rows(terms), noise.get(DISCREPANCY)
        extra = 0 if delta is None else delta**2

        def fall(rows: np.ndarray) -> Array:
            left, modelled = (jnp.log1p(-x[rows] / 100) for x in (observed, model))
            return normal(left, modelled, self._sd[rows] ** 2 + extra)

        def counted(rows: np.ndarray) -> Array:
            exposure, rate = self._exposure[rows], jnp.maximum(model[rows], 0)
            return negative_binomial(observed[rows] * exposure, rate * exposure, delta)

        def tested(rows: np.ndarray) -> Array:
            trials, chance = self._trials[rows], jnp.clip(model[rows] / 100, 0, 1)
            return beta_binomial(trials * observed[rows] / 100, trials, chance, delta)

        def plain(rows: np.ndarray) -> Array:
            variance = self._sd[rows] ** 2 + extra * model[rows] ** 2
            least = jnp.finfo(model.dtype).tiny ** 0.25
            return normal(observed[rows], model[rows], jnp.maximum(variance, least))

        return self._kinds.merge((fall, counted, tested, plain))

    def simulate(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray:
        model = np.nan_to_num(self.design.rows(terms))
        result, level = np.empty_like(model), np.maximum(model, 0)
        delta = by_draw(noise.get(DISCREPANCY, 0), model)
        shape = 1 / np.maximum(delta, _LEAST_DELTA) ** 2

        rows = self._plain
        result[:, rows] = rng.normal(
            level[:, rows], np.hypot(self._sd[rows], delta * level[:, rows])
        )
        rate, chance = level[:, self._counted], level[:, self._tested] / 100
        if DISCREPANCY in noise:
            rate = rng.gamma(shape, rate / shape)
            chance = rng.beta(shape, shape * (1 / np.clip(chance, 1e-15, 1 - 1e-15) - 1))
        exposure = self._exposure[self._counted]
        result[:, self._counted] = rng.poisson(rate * exposure) / exposure
        result[:, self._tested] = _tested(rng, chance, self._trials[self._tested])
        left = 100 - model[:, self._falls]
        result[:, self._falls] = 100 - left * np.exp(
            rng.normal(0 * left, np.hypot(self._sd[self._falls], delta))
        )
        return result

    def survey(
        self, rng: np.random.Generator, measure: Measure, true: np.ndarray, noise: Noise
    ) -> np.ndarray:
        """Of the median size behind one sex and age group of the data.

        All of a draw's groups share its discrepancy, so that their totals have it too.
        """
        if DISCREPANCY in noise:
            shape = 1 / np.maximum(by_draw(noise[DISCREPANCY], true), _LEAST_DELTA) ** 2
            error = rng.gamma(shape, 1 / shape, (len(true), 1, 1)) - 1
            true = true * (
                1 + error * (1 if measure.is_rate else np.sqrt(1 - true.clip(0, 100) / 100))
            )
        sizes, is_alike = self._trials, ~self.is_rate
        if measure.is_rate:
            with np.errstate(all="ignore"):
                sizes = np.where(self._sd > 0, self.observed / self._sd**2, self._exposure)
            is_alike = (self.data["measure"] == measure.name).to_numpy()
        groups = np.bincount(self.design.row)[: len(sizes)] * np.where(
            self.data["sex"] == "both", 2, 1
        )
        sizes = (sizes / groups)[is_alike & (sizes > 0) & (self.data["unit"] != FALL)]
        usual = _USUAL_PERSON_YEARS if measure.is_rate else _USUAL_TESTED
        size = np.median(sizes) if len(sizes) else usual
        return (
            rng.poisson(true * size) / size if measure.is_rate else _tested(rng, true / 100, size)
        )

    def for_simulation(self) -> pd.DataFrame:
        """A share's interval depends on its value, so a number tested takes its place."""
        is_tested = np.isin(np.arange(len(self.data)), self._tested)
        data = self.data.assign(
            tested=np.where(is_tested, np.maximum(self._trials.round(), 1), np.nan)
        )
        data.loc[is_tested, ["lower", "upper"]] = np.nan
        return data

    def dataset(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray | None:
        """No table holds a share outside 0 to 100, as Gaussian noise gives, or a fall of 100."""
        if (observed := super().dataset(rng, terms, noise)) is None:
            return None
        shares = observed[self._plain][~self.is_rate[self._plain]]
        is_fit = np.all((shares >= 0) & (shares <= 100)) and np.all(observed[self._falls] < 100)
        return observed if is_fit else None

    def with_values(self, values: np.ndarray) -> pd.DataFrame:
        data, falls = super().with_values(values), self.data["unit"] == FALL
        for end in ("lower", "upper"):  # a fall's interval is even on the scale of log(100 - value)
            ratio = (100 - self.data[end]) / (100 - self.data["value"])
            data[end] = data[end].mask(falls, 100 - (100 - values) * ratio)
        return data


def _tested(rng: np.random.Generator, chance: np.ndarray, trials: np.ndarray | float) -> np.ndarray:
    trials = np.clip(np.round(trials), 1, 1e15).astype(np.int64)
    return 100 * rng.binomial(trials, np.clip(chance, 0, 1)) / trials
