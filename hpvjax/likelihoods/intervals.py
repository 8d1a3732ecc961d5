"""The likelihood that weighs each row by its own precision.

With m the model's value, sd the standard error that a row's 95% interval implies, δ the
discrepancy (the relative error that a row is allowed beyond its sampling error), and with each
normal distribution given by its mean and variance:

    a fall                        log(1 - value / 100) ~ Normal(ℓ + t y, sd² + δ² + (f ℓ)²)
    a ratio of two levels         log(value) ~ Normal(log m, sd² + δ²)
    a rate with only counts       cases ~ negative binomial, which is Poisson if δ = 0
    a share with a sample size    positives ~ beta-binomial, which is binomial if δ = 0
    any other row                 value ~ Normal(m, sd² + δ² m²)

Here ℓ = log(1 - m / 100), and f is `fall_discrepancy`. Observed falls come from clinics, claims and
changing assays, so the larger one is, the less exactly it is known. That is judged by the model's
fall, since the observed one would bias it downwards. Such series also drift for reasons other than
vaccination: t is `fall_trend`, which all of a study's falls share, and y the years since baseline.

A row in `% of all types` is a share, whatever its measure. A share p with an interval has the
effective sample size p (1 - p) / sd². That is no whole number, so the densities of counts are
written with gamma functions.

- Negative binomial: Lawless (1987), "Negative binomial and mixed Poisson regression", Canadian
  Journal of Statistics 15, 209-225.
- Beta-binomial: Skellam (1948), Journal of the Royal Statistical Society B 10, 257-261.
- Effective sample size: Korn and Graubard (1998), Survey Methodology 24, 193-201.
- Stirling's series: Abramowitz and Stegun (1964), Handbook of Mathematical Functions, 6.1.41.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from hpvjax.likelihoods.base import Likelihood, Noise, Terms, along_draws, normal_log_density
from hpvjax.likelihoods.counts import draw_counts
from hpvjax.likelihoods.design import Design, Kinds
from hpvjax.likelihoods.rows import TableRow, periods_of
from hpvjax.model.history import Measure
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.tables.words import FALL, RATIO, as_observed

DISCREPANCY = "discrepancy"
FALL_DISCREPANCY = "fall_discrepancy"
FALL_TREND = "fall_trend"
_INTERVAL_IN_SDS = 3.92  # the width of a normal 95% interval
_UPPER_LIMIT_OF_ZERO = 3.689  # the upper 95% limit of a Poisson mean when the count is 0
# A survey's size in each sex and year of age, where the study's own data give none.
_DEFAULT_TESTED = 100
_DEFAULT_EXPOSURE = 2  # so 2,000 person-years, for a rate per 1000
# These keep the shape 1 / δ² finite, in random draws and in densities.
_MIN_DELTA = 1e-8
_MIN_DELTA_SQUARED = 1e-30
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)  # of the odd powers of 1 / z
_RAISED_BY = 6
_LEAST_LOG = -700.0  # where nothing at all is left


class IntervalsLikelihood(Likelihood):
    """One density for each row, weighed by its reported interval or else by its counts.

    A rate's *exposure* is its person-years divided by the `per` of its unit, so that the expected
    number of cases is rate * exposure.
    """

    explanation = (
        "The likelihood weighs each row once, by its reported interval or its counts, and by the "
        "model's own relative error (discrepancy) if the study allows for one."
    )
    parameters = dict.fromkeys([DISCREPANCY, FALL_DISCREPANCY, FALL_TREND])
    traced = ("design", "_kinds", "_years", "_sd", "_trials", "_exposure")

    def _prepare(self, data: pd.DataFrame, design: Design) -> None:
        value, lower, upper = data[["value", "lower", "upper"]].to_numpy(float).T
        ends = np.array([lower, upper])
        has_interval = lower < upper
        is_fall = (data["unit"] == FALL).to_numpy()
        is_logged = is_fall | (data["unit"] == RATIO).to_numpy()
        self._exposure = data["person_years"].to_numpy(float) / self.per
        with np.errstate(all="ignore"):  # each formula suits only some of the rows
            width = np.where(is_logged, abs(np.subtract(*_logged(ends, is_fall))), upper - lower)
            self._sd = np.where(has_interval, width / _INTERVAL_IN_SDS, 0)
            effective_size = _effective_sample_size(value, lower, upper, self._sd)
            rate_from_counts = data["cases"] / self._exposure
        self._trials = np.where(has_interval, effective_size, data["tested"])

        has_cases = (data["cases"] >= 0) & (self._exposure > 0)
        is_poisson = self.is_rate & has_cases & ~has_interval & ~is_logged
        is_binomial = ~self.is_rate & (self._trials > 0)
        kinds = np.select([is_logged, is_poisson, is_binomial], [0, 1, 2], default=3)
        self._kinds = Kinds(kinds, 4, design)
        self._logged, self._poisson, self._binomial, self._normal = self._kinds.members
        # The count is exact, where the rate beside it may be rounded.
        self.observed = np.where(is_poisson, rate_from_counts, value)
        self._survey_sizes: dict[Measure, float] = {}
        since_baseline = (periods_of(data["year"]) - periods_of(data["baseline"])).mean(axis=1)
        self._years = design.pad_rows(np.nan_to_num(since_baseline))
        self._sd = design.pad_rows(self._sd)
        self._trials = design.pad_rows(self._trials)
        self._exposure = design.pad_rows(self._exposure)

    @staticmethod
    def problem(row: TableRow, measure: Measure, given: Sequence[str]) -> str | None:
        if row.unit in (FALL, RATIO):
            counts, has_counts = "", False
        elif as_observed(measure, row.unit).is_rate:
            counts, has_counts = "cases and person_years, ", row.cases >= 0 and row.person_years > 0
        else:
            counts, has_counts = "tested, ", row.tested > 0
        if row.lower < row.upper or has_counts or DISCREPANCY in given:
            return None
        return (
            "the likelihood 'intervals' cannot weigh this row. Expected an interval with lower "
            f"below upper, {counts}or a {DISCREPANCY} above 0 in the study."
        )

    def by_row(self, terms: Array, observed: Array, noise: Noise) -> Array:
        model = self.design.rows(terms)
        delta = noise.get(DISCREPANCY)
        delta_squared = 0 if delta is None else delta**2

        def of_logged(rows: np.ndarray) -> Array:
            is_fall = self.design.is_fall[rows]
            mean, variance = self._about_logged(_logged(model[rows], is_fall), rows, noise)
            return normal_log_density(_logged(observed[rows], is_fall), mean, variance)

        def of_poisson(rows: np.ndarray) -> Array:
            exposure = self._exposure[rows]
            rate = jnp.maximum(model[rows], 0)
            cases = observed[rows] * exposure
            return _negative_binomial_log_density(cases, rate * exposure, delta)

        def of_binomial(rows: np.ndarray) -> Array:
            trials = self._trials[rows]
            probability = jnp.clip(model[rows] / 100, 0, 1)
            positive = trials * observed[rows] / 100
            return _beta_binomial_log_density(positive, trials, probability, delta)

        def of_normal(rows: np.ndarray) -> Array:
            variance = self._sd[rows] ** 2 + delta_squared * model[rows] ** 2
            floor = jnp.finfo(model.dtype).tiny ** 0.25  # for a model of 0 and no interval
            return normal_log_density(observed[rows], model[rows], jnp.maximum(variance, floor))

        return self._kinds.merge((of_logged, of_poisson, of_binomial, of_normal))

    def _about_logged(self, log: Numbers, rows: Numbers, noise: Noise) -> tuple[Numbers, Numbers]:
        """Return the mean and variance of falls and ratios, from the model's `_logged` values."""
        of_its_size = noise.get(FALL_DISCREPANCY, 0) * self.design.is_fall[rows] * log
        variance = self._sd[rows] ** 2 + noise.get(DISCREPANCY, 0) ** 2 + of_its_size**2
        return log + noise.get(FALL_TREND, 0) * self._years[rows], variance

    def simulate(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray:
        model = np.nan_to_num(self.design.rows(terms))
        noise = {name: along_draws(values, model) for name, values in noise.items()}
        delta = noise.get(DISCREPANCY, 0)
        observed = np.empty_like(model)

        mean = np.maximum(model[:, self._normal], 0)
        observed[:, self._normal] = rng.normal(mean, np.hypot(self._sd[self._normal], delta * mean))

        rate = np.maximum(model[:, self._poisson], 0)
        probability = np.maximum(model[:, self._binomial], 0) / 100
        if DISCREPANCY in noise:  # these mix to the negative binomial and the beta-binomial
            shape = _gamma_shape(delta)
            rate = rng.gamma(shape, rate / shape)
            probability = np.clip(probability, 1e-15, 1 - 1e-15)
            probability = rng.beta(shape, shape * (1 / probability - 1))
        exposure = self._exposure[self._poisson]
        observed[:, self._poisson] = rng.poisson(rate * exposure) / exposure
        trials = self._trials[self._binomial].round().clip(1, 1e15).astype(np.int64)
        observed[:, self._binomial] = 100 * rng.binomial(trials, probability.clip(0, 1)) / trials

        is_fall = self.design.is_fall[self._logged]
        with np.errstate(divide="ignore"):
            log = np.maximum(_logged(model[:, self._logged], is_fall), _LEAST_LOG)
        mean, variance = self._about_logged(log, self._logged, noise)
        observed[:, self._logged] = _unlogged(rng.normal(mean, np.sqrt(variance)), is_fall)
        return observed

    def survey(
        self,
        rng: np.random.Generator,
        measure: Measure,
        true: np.ndarray,
        years: np.ndarray,
        noise: Noise,
    ) -> np.ndarray:
        """Return what a survey of the data's median size would observe in each group.

        All of a draw's groups share its discrepancy, so that their totals have it too.
        """
        if DISCREPANCY in noise:
            shape = _gamma_shape(np.asarray(noise[DISCREPANCY]))
            error = (rng.gamma(shape, 1 / shape, true.shape[-1]) - 1).astype(true.dtype)
            if not measure.is_rate:  # like the beta's, a share's error vanishes at 100%
                error = error * np.sqrt(1 - true.clip(0, 100) / 100)
            true = true * (1 + error)
        if measure not in self._survey_sizes:
            self._survey_sizes[measure] = self._survey_size(measure)
        size = (self._survey_sizes[measure] * years[:, None]).astype(true.dtype)
        if measure.is_rate:
            return draw_counts(rng, true * size) / size
        trials = size.round().clip(1, 1e15)
        return draw_counts(rng, true.clip(0, 100) / 100 * trials, trials) * (100 / trials)

    def _survey_size(self, measure: Measure) -> float:
        """Return the median exposure, or number tested, behind one sex and year of age."""
        if measure.is_rate:
            with np.errstate(all="ignore"):  # a Poisson rate's variance is rate / exposure
                sizes = np.where(self._sd > 0, self.observed / self._sd**2, self._exposure)
            is_alike = (self.data["measure"] == measure.name).to_numpy()
            default = _DEFAULT_EXPOSURE
        else:
            sizes = self._trials
            is_alike = ~self.is_rate
            default = _DEFAULT_TESTED
        edges = self.structure.age_edges
        ages = self.data[["age_low", "age_high"]].to_numpy().clip(edges[0], edges[-1])
        sexes = np.where(self.data["sex"] == "both", 2, 1)
        is_usable = is_alike & (sizes > 0) & (self.data["unit"] == measure.unit)
        per_group = (sizes / (np.maximum(np.ptp(ages, axis=1), 1) * sexes))[is_usable]
        return np.median(per_group) if len(per_group) else default

    def for_simulation(self) -> pd.DataFrame:
        """Replace each share's interval, which depends on its value, by a number tested."""
        is_binomial = np.isin(np.arange(len(self.data)), self._binomial)
        tested = np.maximum(self._trials.round(), 1)
        data = self.data.assign(tested=np.where(is_binomial, tested, np.nan))
        data.loc[is_binomial, ["lower", "upper"]] = np.nan
        return data

    def dataset(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray | None:
        """Reject what no table holds: a share outside 0 to 100, or a fall of 100."""
        if (observed := super().dataset(rng, terms, noise)) is None:
            return None
        shares = observed[self._normal][~self.is_rate[self._normal]]
        shares_are_valid = np.all((shares >= 0) & (shares <= 100))
        falls_are_valid = np.all(observed[self.design.is_fall[: len(observed)]] < 100)
        return observed if shares_are_valid and falls_are_valid else None

    def with_values(self, values: np.ndarray) -> pd.DataFrame:
        """Keep the width of a fall's or a ratio's interval on the scale of its logarithm."""
        data = super().with_values(values)
        rows = np.flatnonzero(data["unit"].isin([FALL, RATIO]))
        is_fall = self.design.is_fall[rows]
        reported = self.data[["value", "lower", "upper"]].to_numpy(float)[rows].T
        value, *ends = _logged(reported, is_fall)
        moved = _unlogged(np.array(ends) - value + _logged(values[rows], is_fall), is_fall)
        data.loc[data.index[rows], ["lower", "upper"]] = moved.T
        return data


def _logged(value: Numbers, is_fall: Numbers) -> Numbers:
    """Return the logarithm of a ratio, or of the share that a fall in per cent leaves."""
    xp = namespace(value, is_fall)
    return xp.log1p(xp.where(is_fall, -value / 100, value - 1))


def _unlogged(log: np.ndarray, is_fall: np.ndarray) -> np.ndarray:
    return np.where(is_fall, -100 * np.expm1(log), np.exp(log))


def _effective_sample_size(
    share: np.ndarray, lower: np.ndarray, upper: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Return the number of binomial trials that would give a percentage this interval.

    At 0% and 100% the binomial variance is 0, so the interval's far end decides.
    """
    at_zero = 100 * _UPPER_LIMIT_OF_ZERO / upper
    at_hundred = 100 * _UPPER_LIMIT_OF_ZERO / (100 - lower)
    between = share * (100 - share) / sd**2
    return np.select([share == 0, share == 100], [at_zero, at_hundred], default=between)


def _gamma_shape(delta: np.ndarray) -> np.ndarray:
    """Return the shape of the gamma distribution whose coefficient of variation is δ."""
    return 1 / np.maximum(delta, _MIN_DELTA) ** 2


def _negative_binomial_log_density(count: Array, mean: Array, delta: Array | None) -> Array:
    """Return the log density with variance mean + δ² mean². Without δ, it is Poisson's."""
    common = xlogy(count, mean) - gammaln(count + 1)
    if delta is None:
        return common - mean
    shape = 1 / jnp.maximum(delta**2, _MIN_DELTA_SQUARED)
    return common + _log_gamma_ratio(shape, count) - (shape + count) * jnp.log1p(mean / shape)


def _beta_binomial_log_density(
    positive: Array, trials: Numbers, probability: Array, delta: Array | None
) -> Array:
    """Return the log density with a = 1 / δ² and b = (1 / probability - 1) / δ².

    Without δ, it is the binomial's.
    """
    negative = trials - positive
    binomial = gammaln(trials + 1) - gammaln(positive + 1) - gammaln(negative + 1)
    binomial += xlogy(positive, probability) + xlog1py(negative, -probability)
    if delta is None:
        return binomial
    a = 1 / jnp.maximum(delta**2, _MIN_DELTA_SQUARED)
    below_one = 1 - jnp.finfo(probability.dtype).eps
    b = a * (1 / jnp.clip(probability, 1e-15, below_one) - 1)
    mixed = binomial + _log_gamma_ratio(a, positive) + _log_gamma_ratio(b, negative)
    return mixed - _log_gamma_ratio(a + b, trials)


def _log_gamma_ratio(x: Array, k: Numbers) -> Array:
    """Return log(Γ(x + k) / (Γ(x) xᵏ)), which tends to 0 as x grows.

    Log gammas would cancel and lose their digits, and their gradient is slow. So the recurrence
    Γ(x + 1) = x Γ(x) raises x to where Stirling's series is exact.
    """

    def beyond_stirling(z: Array) -> Numbers:
        inverse = 1 / z
        return sum(term * inverse ** (2 * n + 1) for n, term in enumerate(_STIRLING))

    raised = x + _RAISED_BY
    series = (raised + k - 0.5) * jnp.log1p(k / raised) - k
    series += beyond_stirling(raised + k) - beyond_stirling(raised)
    factors = [1 + k / (x + step) for step in range(_RAISED_BY)]
    # One product of them all could overflow in float32.
    recurrence = jnp.log(math.prod(factors[:2])) + jnp.log(math.prod(factors[2:]))
    return series + k * jnp.log1p(_RAISED_BY / x) - recurrence
