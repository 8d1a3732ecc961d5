"""Priors, written as text such as `beta(2, 2)`. The text is parsed, never evaluated."""

import contextlib
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

import jax
import numpy as np

from hpvjax.errors import InputError, suggest
from hpvjax.runtime.arrays import Numbers
from hpvjax.study.families import FAMILIES

_LEVELS = np.linspace(0, 1, 501)[1:-1]
_CALL = re.compile(r"\s*([A-Za-z_-]+)\s*\(([^()]*)\)\s*")
# Beyond these, a lognormal's arguments are surely a mean and an sd, and not their logarithms.
_LOG_OF_AN_AMOUNT = 20  # a median of 500 million
LOG_OF_A_PARAMETER = 7  # a median of 1,100


@dataclass(frozen=True)
class Prior:
    """A distribution. With `by` or `knots`, each group or knot has its own independent value."""

    family: str
    arguments: tuple[float, ...]
    by: str | None = None
    knots: tuple[float, ...] = ()
    names_arguments: bool = field(default=False, compare=False)  # as in gamma(shape=4, scale=2)

    def __str__(self) -> str:
        names = FAMILIES[self.family].arguments
        arguments = [
            f"{name}=" * self.names_arguments + repr(x).removesuffix(".0")
            for name, x in zip(names, self.arguments, strict=True)
        ]
        return f"{self.family}({', '.join(arguments)})"

    def numpyro(self) -> Any:
        """Return it as a NumPyro distribution, built anew to have the precision now in force."""
        with jax.core.eval_context():
            distributions = import_module("numpyro.distributions")
        return FAMILIES[self.family].numpyro(distributions, *self.arguments)

    @cached_property
    def scipy(self) -> Any:
        return FAMILIES[self.family].scipy(import_module("scipy.stats"), *self.arguments)

    @cached_property
    def support(self) -> tuple[float, float]:
        family = FAMILIES[self.family]
        named = dict(zip(family.arguments, self.arguments, strict=True))
        low, high = family.support
        return named.get("low", low), named.get("high", high)

    @property
    def log_constant(self) -> float:
        """The log of the density's normalising constant."""
        return FAMILIES[self.family].constant(*np.array(self.arguments))

    def quantile(self, levels: Numbers) -> Numbers:
        with np.errstate(all="ignore"):
            return FAMILIES[self.family].quantile(np.asarray(levels), *np.array(self.arguments))

    def level(self, values: Numbers) -> Numbers:
        """Return the distribution function at these values, to within 0.002."""
        return np.interp(values, self.quantile(_LEVELS), _LEVELS)

    def density(self, values: np.ndarray) -> np.ndarray:
        low, high = self.support
        with np.errstate(all="ignore"):
            log = FAMILIES[self.family].shape(np, values, *self.arguments) + self.log_constant
            return np.where((low < values) & (values < high), np.exp(log), 0)

    @property
    def centre(self) -> float:
        """The mean, or the median where there is no mean."""
        mean = float(self.scipy.mean())
        return mean if math.isfinite(mean) else float(self.scipy.median())

    @property
    def sd(self) -> float:
        """The standard deviation, or else that of a normal with the same central 95%."""
        sd = float(self.scipy.std())
        return sd if math.isfinite(sd) else float(np.ptp(self.quantile([0.025, 0.975]))) / 3.92


def quantiles(priors: Sequence[Prior], levels: np.ndarray) -> np.ndarray:
    """Return each prior at a level of its own, along the last axis. No value is at a bound."""
    values = np.empty_like(levels)
    for column, prior in enumerate(priors):
        inside = np.nextafter(prior.support, prior.support[::-1])
        values[..., column] = np.clip(prior.quantile(levels[..., column]), *inside)
    return values


def parse_prior(text: str, highest_log_mean: float = _LOG_OF_AN_AMOUNT) -> Prior:
    """Return the prior that a text states. Raise InputError if it states no distribution."""
    call = _CALL.fullmatch(text)
    if call is None:
        raise InputError(
            f"found '{text:.90}'; expected a number, or a prior such as 'uniform(1, 10)'. A "
            'formula is written { formula = "..." }.'
        )
    written_name, written_arguments = call.groups()
    name = re.sub("[_-]", "", written_name.lower())
    if name not in FAMILIES:
        raise InputError(f"unknown distribution '{written_name}'. {suggest(name, FAMILIES)}")
    expected = FAMILIES[name].arguments
    written = written_arguments.split(",")
    names_arguments = tuple(x.partition("=")[0].strip() for x in written) == expected
    try:
        arguments = tuple(float(x.partition("=")[2] if names_arguments else x) for x in written)
    except ValueError:
        arguments = ()
    if len(arguments) != len(expected):
        raise InputError(
            f"found '{text}'; expected {name}({', '.join(expected)}), with plain numbers."
        )
    prior = Prior(name, arguments, names_arguments=names_arguments)
    if name == "lognormal" and not names_arguments:
        _check_log_scale(*arguments, highest=highest_log_mean)
    if not _is_proper(prior):
        raise InputError(
            f"'{text}' is not a distribution. In {name}({', '.join(expected)}), shapes and "
            "scales must be finite and above 0, and a low must lie below its high."
        )
    return prior


def _check_log_scale(mean: float, sd: float, *, highest: float) -> None:
    """Refuse a lognormal that is plainly written with the quantity's own mean and sd."""
    is_vast = mean > highest or (mean > 4 and sd >= 2) or (mean > 1 and sd >= 5)
    if is_vast and sd > 0 and math.isfinite(mean + sd):
        log_variance = 2 * math.log(math.hypot(1, sd / mean))
        raise InputError(
            f"lognormal takes the mean and sd of the logarithm, so lognormal({mean:g}, {sd:g}) has "
            f"a median of e^{mean:g}. For a mean of {mean:g} and an sd of {sd:g}, write "
            f"lognormal({math.log(mean) - log_variance / 2:.4g}, {math.sqrt(log_variance):.3g}). "
            f"If you do mean logarithms, write lognormal(log_mean={mean:g}, log_sd={sd:g})."
        )


def prior_of_share(text: str) -> Prior:
    prior = parse_prior(text)
    if prior.support[0] < 0 or prior.support[1] > 1:
        raise InputError(f"{prior} reaches outside 0 to 1. Try beta(a, b).")
    return prior


def parse_price(setting: Any, meaning: str) -> float | Prior:
    """Return what one dose or one person costs, which is far less than a case may."""
    return parse_amount(setting, meaning, LOG_OF_A_PARAMETER)


def parse_amount(
    setting: Any, meaning: str, highest_log_mean: float = _LOG_OF_AN_AMOUNT
) -> float | Prior:
    """Return a cost, a price or a loss, which is a number or a prior, and is never negative."""
    if isinstance(setting, str) and "(" in setting:
        prior = parse_prior(setting, highest_log_mean)
        if prior.support[0] < 0:
            raise InputError(f"{prior} reaches below 0. Try gamma(shape, scale).")
        return prior
    with contextlib.suppress(ValueError, TypeError):
        if 0 <= float(setting) < math.inf and not isinstance(setting, bool):
            return float(setting)
    raise InputError(f"found {setting!r:.80}; expected {meaning}, from 0 up, or a prior.")


def as_setting(value: Any) -> Any:
    """Return a prior as a file states it, and anything else as it is."""
    return str(value) if isinstance(value, Prior) else value


def _is_proper(prior: Prior) -> bool:
    """Return whether the arguments give a density with a finite constant and distinct quartiles."""
    must_be_finite = prior.arguments
    if prior.family == "truncnormal":
        must_be_finite = prior.arguments[:-1]  # it may have no upper bound
    if not np.isfinite(must_be_finite).all():
        return False
    low, high = prior.quantile([0.25, 0.75])
    with np.errstate(all="ignore"):
        return bool(np.isfinite([high, prior.log_constant]).all() and low < high)


def is_prior(setting: object) -> bool:
    """Return whether this is text or a NumPyro distribution, without importing NumPyro."""
    module = sys.modules.get("numpyro.distributions")
    return isinstance(setting, (str, module.Distribution) if module else str)


def prior_of_parameter(setting: Any) -> Prior:
    """Return the prior that is written, or that equals a NumPyro distribution."""
    return parse_prior(
        setting if isinstance(setting, str) else _as_text(setting), LOG_OF_A_PARAMETER
    )


# Exact classes only, as a subclass may be another distribution.
_FROM_NUMPYRO: dict[str, Callable[[Any], tuple]] = {
    "Uniform": lambda d: ("uniform", d.low, d.high),
    "LogUniform": lambda d: ("loguniform", d.low, d.high),
    "Beta": lambda d: ("beta", d.concentration1, d.concentration0),
    "BetaProportion": lambda d: ("beta", d.concentration1, d.concentration0),
    "Gamma": lambda d: ("gamma", d.concentration, 1 / _number(d.rate)),
    "Chi2": lambda d: ("gamma", d.concentration, 2),
    "InverseGamma": lambda d: ("invgamma", d.concentration, d.rate),
    "LogNormal": lambda d: ("lognormal", d.loc, d.scale),
    "Normal": lambda d: ("normal", d.loc, d.scale),
    "HalfNormal": lambda d: ("halfnormal", d.scale),
    "HalfCauchy": lambda d: ("halfcauchy", d.scale),
    "Exponential": lambda d: ("exponential", 1 / _number(d.rate)),
    "Weibull": lambda d: ("weibull", d.concentration, d.scale),
}


def _as_text(distribution: Any) -> str:
    """Return a NumPyro distribution as a study file states it, since a run has to store it."""
    dist = import_module("numpyro.distributions")
    kind = type(distribution)
    base = getattr(distribution, "base_dist", None)
    if distribution.shape():
        raise InputError(
            f"found a distribution of shape {distribution.shape()}; expected a scalar one. For "
            'one value in each group, give {"prior": distribution, "by": "age"}.'
        )
    if kind.__name__ in _FROM_NUMPYRO and kind is getattr(dist, kind.__name__):
        family, *arguments = _FROM_NUMPYRO[kind.__name__](distribution)
    elif "Truncated" in kind.__name__ and isinstance(base, dist.Normal):
        ends = getattr(distribution, "low", -math.inf), getattr(distribution, "high", math.inf)
        family, *arguments = "truncnormal", base.loc, base.scale, *ends
    else:
        known = ", ".join(_FROM_NUMPYRO)
        raise InputError(f"found {kind.__name__}; expected one of {known}, TruncatedNormal.")
    return f"{family}({', '.join(repr(_number(x)) for x in arguments)})"


def _number(x: Numbers) -> float:
    """Convert to a float through the shortest text, so that 0.7 in float32 comes back as 0.7."""
    return float(str(np.asarray(x)[()]))
