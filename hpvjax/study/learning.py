"""Any fit can be the prior of the next.

A chain of fits keeps a normal distribution N(m, S) of the values that places have in common, in
unconstrained coordinates. One place differs from them by independent *local* errors, of covariance
T. So its prior on the parameters K that it has is N(m[K], P), where P = S[K, K] + T. If its
posterior has the mean m' and the covariance S', and G = S[:, K] P⁻¹, it hands on

    m + G (m' - m[K])    and    S - G (P - S') Gᵀ

This is assumed density filtering (Opper 1998, "A Bayesian approach to on-line learning"). It equals
one joint fit where the likelihoods are normal in these coordinates. Otherwise the order matters.
"""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from hpvjax.runtime.arrays import Numbers
from hpvjax.study.coordinates import Coordinates
from hpvjax.study.groups import replaced_by
from hpvjax.study.priors import Prior, quantiles

# Standard deviations, by label or by name. That of a parameter which is a study's own is infinite.
Local = Mapping[str, float]
_NODES = np.linspace(-5.5, 5.5, 111)  # of a standard normal variable, for expectations
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_NOTABLY_NARROWER = 0.08  # as a share of an sd; sampling noise stays below it
_LEAST_GAIN = 0.2  # of a direction's variance, that the check of conflict takes the data to remove
_MOST_NAMED = 3


def is_named(label: str, key: str) -> bool:
    """Return whether a key of `local` covers a label, as `shape` covers `shape_f[17]`."""
    name, *places = label.replace("]", "").split("[")
    stem, *wanted = key.replace("]", "").split("[")
    return name in {stem, *replaced_by([stem])} and set(wanted) <= set(places)


def local_sd(local: Local, label: str) -> float:
    """Return the widest that any key gives it, so that a later fit can only widen."""
    return max((sd for key, sd in local.items() if is_named(label, key)), default=0.0)


def fingerprints(rows: pd.DataFrame, country: str | None) -> list[str]:
    """Return a hash of each row. A bare number has its country too, as two may agree by chance."""
    labels = ["measure", "among", "sex", "age", "born", "year", "baseline", "time"]
    errors = ["lower", "upper", "tested", "cases"]
    cells = rows.reindex(columns=[*labels, "value", *errors]).astype(object)
    cells["country"] = np.where(cells[errors].isna().all(axis=1), country or "", "")
    texts = cells.map(lambda x: "" if pd.isna(x) else x if isinstance(x, str) else f"{x:.6g}")
    return [hashlib.sha256("|".join(row).encode()).hexdigest()[:12] for row in texts.to_numpy()]


class Source(NamedTuple):
    """One fit of a chain."""

    name: str
    rows: tuple[str, ...]  # their fingerprints
    narrowed: Mapping[str, float] = {}  # the share of each common value's sd that it took away


@dataclass(frozen=True, eq=False)
class Lessons:
    """What a chain of fits has learnt. `priors` are those with which the parameters joined it."""

    name: str = ""
    priors: Mapping[str, Prior] = field(default_factory=dict)
    mean: Float[np.ndarray, " label"] = field(default_factory=lambda: np.zeros(0))
    covariance: Float[np.ndarray, "label label"] = field(default_factory=lambda: np.zeros((0, 0)))
    local: Local = field(default_factory=dict)
    sources: tuple[Source, ...] = ()

    def joined_by(self, priors: Mapping[str, Prior]) -> "Lessons":
        """Return them with any new parameters, each with the mean and variance of its prior."""
        new = {label: prior for label, prior in priors.items() if label not in self.priors}
        means, variances = np.reshape(list(map(_moments, new.values())), (-1, 2)).T
        covariance = np.diag(np.append(0 * self.mean, variances))
        covariance[: len(self.mean), : len(self.mean)] = self.covariance
        mean = np.append(self.mean, means)
        return replace(self, priors={**self.priors, **new}, mean=mean, covariance=covariance)

    def teachers_of(self, label: str) -> str:
        """Return the names of the fits that narrowed a common value most."""
        ranked = sorted(self.sources, key=lambda source: -source.narrowed.get(label, 0))
        return ", ".join(x.name for x in ranked[:_MOST_NAMED] if label in x.narrowed) or "none"


def _moments(prior: Prior) -> tuple[float, float]:
    """Return a prior's mean and variance, in unconstrained coordinates."""
    (values,) = quantiles([prior], special.ndtr(_NODES)[:, None]).T
    positions = Coordinates([prior.support]).to_position(values)
    mean = _WEIGHTS @ positions
    return mean, _WEIGHTS @ (positions - mean) ** 2


@dataclass(frozen=True)
class Marginal(Prior):
    """One parameter's part of a learnt prior. Its arguments are a mean, an sd and two bounds."""

    def __str__(self) -> str:
        return "{:.3g} ({:.3g} to {:.3g})".format(*self.quantile([0.5, 0.025, 0.975]))

    @cached_property
    def support(self) -> tuple[float, float]:
        return self.arguments[2], self.arguments[3]

    def _at(self, normal: Numbers) -> Numbers:
        mean, sd, *_ = self.arguments
        return Coordinates([self.support]).to_values(np.atleast_1d(mean + sd * normal))

    def quantile(self, levels: Numbers) -> Numbers:
        return self._at(special.ndtri(levels)).reshape(np.shape(levels))

    def density(self, values: np.ndarray) -> np.ndarray:
        mean, sd, low, high = self.arguments
        coordinates = Coordinates([self.support])
        position = coordinates.to_position(values)
        log = -(((position - mean) / sd) ** 2) / 2 - coordinates.log_slopes(position)
        return np.where((low < values) & (values < high), np.exp(log) / sd / math.tau**0.5, 0)

    @property
    def centre(self) -> float:
        return float(_WEIGHTS @ self._at(_NODES))

    @property
    def sd(self) -> float:
        return math.sqrt(_WEIGHTS @ (self._at(_NODES) - self.centre) ** 2)


class LearntPrior:
    """A study's normal prior on some of its `columns`. The `inherited` were in the chain before."""

    def __init__(self, handed: Lessons, priors: Mapping[str, Prior], labels: list[str]) -> None:
        self.lessons = handed.joined_by({label: priors[label] for label in labels})
        self.inherited = [label for label in labels if label in handed.priors]
        self.columns = list(map(list(priors).index, labels))
        self._places = list(map(list(self.lessons.priors).index, labels))
        self.mean = self.lessons.mean[self._places]
        local = np.diag([local_sd(handed.local, label) ** 2 for label in labels])
        self.covariance = self.lessons.covariance[np.ix_(self._places, self._places)] + local
        self._root = np.linalg.cholesky(self.covariance)
        self.whitening = np.linalg.inv(self._root)
        self._sd = np.sqrt(np.diag(self.covariance))
        self.marginals: dict[str, Prior] = {
            label: Marginal("learnt", (mean, sd, *priors[label].support))
            for label, mean, sd in zip(labels, self.mean, self._sd, strict=True)
        }

    def correlated(self, points: np.ndarray) -> np.ndarray:
        """Return each column's level in its marginal prior, given uniform points."""
        levels = points.copy()
        normal = special.ndtri(points[..., self.columns]) @ self._root.T
        levels[..., self.columns] = special.ndtr(normal / self._sd)
        return levels

    def _shift_and_covariance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a posterior's moments, in coordinates where the prior is standard normal."""
        coordinates = Coordinates([prior.support for prior in self.marginals.values()])
        positions = coordinates.to_position(values[:, self.columns])
        whitened = (positions[np.isfinite(positions).all(axis=1)] - self.mean) @ self.whitening.T
        return whitened.mean(axis=0), np.atleast_2d(np.cov(whitened.T))

    def updated(self, values: np.ndarray) -> Lessons:
        """Return the lessons after a fit that has these draws."""
        shift, covariance = self._shift_and_covariance(values)
        before = self.lessons
        gain = before.covariance[:, self._places] @ self.whitening.T
        after = before.covariance - gain @ (np.eye(len(shift)) - covariance) @ gain.T
        return replace(before, mean=before.mean + gain @ shift, covariance=(after + after.T) / 2)

    def conflict(self, values: np.ndarray) -> tuple[float, list[str]]:
        """Return the chance of a posterior this far from the prior, and the labels that moved most.

        Were the data drawn from the prior, the posterior's mean would scatter about the prior's
        with the covariance P - S'. That gives a prior predictive check (Box 1980, "Sampling and
        Bayes' inference in scientific modelling and robustness").
        """
        shift, covariance = self._shift_and_covariance(values)
        if not np.isfinite(covariance).all():
            return math.nan, []
        left, axes = np.linalg.eigh(covariance)
        gains = np.maximum(1 - left, _LEAST_GAIN)
        freedom = max(np.sum(np.maximum(1 - left, 0) / gains), 1)
        p = special.chdtrc(freedom, np.sum((shift @ axes) ** 2 / gains))
        moved = dict(zip(self.marginals, abs(self._root @ shift) / self._sd, strict=True))
        return float(p), sorted(moved, key=lambda label: -moved[label])[:_MOST_NAMED]


@dataclass(frozen=True, eq=False)
class Learning:
    """A study's `[learn]`: what it was handed, and what it adds to `local`."""

    handed: Lessons = field(default_factory=Lessons)
    local: Local = field(default_factory=dict)
    built_in: str = ""  # the name of what it was handed, if that is built in

    @property
    def widened(self) -> Lessons:
        """What it was handed, with its own `local` too."""
        inherited = self.handed.local
        wider = {key: max(sd, inherited.get(key, 0)) for key, sd in self.local.items()}
        return replace(self.handed, local={**inherited, **wider})

    def but_for(self, names: Iterable[str]) -> "Learning":
        """Return it with these parameters as the study's own, if they would be learnt."""
        known = [name for name in names if any(is_named(x, name) for x in self.handed.priors)]
        return replace(self, local={**self.local, **dict.fromkeys(known, math.inf)})

    def prior_for(self, priors: Mapping[str, Prior], own: Collection[str]) -> LearntPrior | None:
        """Return the prior of a study that states these by label, and never learns `own`."""
        handed = self.widened
        labels = [x for x in priors if x not in own and local_sd(handed.local, x) < math.inf]
        return LearntPrior(handed, priors, labels) if labels else None

    def after(
        self, source: Source, priors: Mapping[str, Prior], own: Collection[str], values: np.ndarray
    ) -> Lessons:
        """Return what such a study hands on, once a fit has these draws."""
        prior = self.prior_for(priors, own)
        before, after = (prior.lessons, prior.updated(values)) if prior else [self.widened] * 2
        gone = 1 - np.sqrt(np.diag(after.covariance) / np.diag(before.covariance))
        by_label = zip(after.priors, gone.round(3).tolist(), strict=True)
        source = source._replace(narrowed={x: y for x, y in by_label if y > _NOTABLY_NARROWER})
        return replace(after, name=source.name, sources=(*after.sources, source))
