"""Birth cohorts of `reference/small.toml`, by dense matrix exponentials and plain loops.

It shares only the partner rates with the package, which `test_mixing.py` holds to their definition.
A state is [sex, year of age, activity, status, compartment]. The statuses are unvaccinated,
protected, and vaccinated but unprotected.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

FIRST, LAST = 15, 45
GROUP_OF = np.repeat([0, 1, 2], [5, 5, 20])
ACTIVITY_SHARES = np.array([0.8, 0.2])
S, I, R = range(3)  # noqa: E741
MALE, FEMALE = range(2)


@dataclass
class Dose:
    takes: float = 1
    blocks: float = 1
    duration: float = np.inf
    lasts: int = 0
    month: int = 1

    def kept(self, years):
        return (1 - 1 / self.duration) ** max(years - self.lasts, 0)


class DenseCohorts:
    def __init__(self, model, transmission, duration, dose=None):
        self.partners = np.einsum("gst,gab->gasbt", model.activity_mixing, model.age_mixing)
        self.transmission = transmission
        self.duration = duration
        self.dose = dose or Dose()

    def force(self, infected):
        """From [sex, group, activity] to [sex, group, activity, status]."""
        force = self.transmission * np.einsum("gasbt,gbt->gas", self.partners, infected[::-1])
        return force[..., None] * [1, 1 - self.dose.blocks, 1]

    def matrices(self, force):
        """Return those that take a year's start to its end and to its mean, by year of age."""
        block = np.zeros((*force.shape, 6, 6))
        for source, target, rate in ((S, I, force), (I, R, 1 / self.duration), (R, S, 0.2)):
            block[..., source, source] -= rate
            block[..., target, source] += rate
        block[..., :3, 3:] = np.eye(3)
        both = expm(block)[:, GROUP_OF]
        return both[..., :3, :3], both[..., :3, 3:]

    def vaccinate(self, cohort, share):
        moving = share * cohort[:, 0]
        cohort[:, 0] -= moving
        cohort[:, 1] += self.dose.takes * moving
        cohort[:, 2] += (1 - self.dose.takes) * moving

    def begin_year(self, last_end, sex, age, year, offered, doses):
        """Return a cohort as the year begins. `doses` holds its shares vaccinated, by year."""
        late = (self.dose.month - 1) / 12
        if age == FIRST:
            cohort = np.zeros((2, 3, 3))
            cohort[:, 0, S] = 1
            missed = np.prod([1 - offered(year - k, sex, age - k) for k in range(1, FIRST + 1)])
            self.vaccinate(cohort, 1 - missed)
            doses[year] = 1 - missed
        else:
            cohort = last_end.copy()
            before = offered(year - 1, sex, age - 1)
            self.vaccinate(cohort, before * late / (1 - before * (1 - late)) if late else 0)
            now, then = (
                sum(share * self.dose.kept(end - given) for given, share in doses.items())
                for end in (year, year - 1)
            )
            waning = cohort[:, 1] * (1 - now / then if then else 0)
            cohort[:, 1] -= waning
            cohort[:, 2] += waning
        share = offered(year, sex, age)
        doses[year] = doses.get(year, 0) + share * cohort[0, 0].sum()
        self.vaccinate(cohort, share * (1 - late))
        return cohort

    def through_life(self, infected, offered=lambda *_: 0):
        """Return each age's mean and end, where nothing changes from year to year."""
        to_end, to_mean = self.matrices(self.force(infected))
        mean, end = np.zeros((2, 2, LAST - FIRST, 2, 3, 3))
        for sex in (MALE, FEMALE):
            doses = {}
            for k, age in enumerate(range(FIRST, LAST)):
                start = self.begin_year(end[sex, k - 1], sex, age, age, offered, doses)
                mean[sex, k] = _times(to_mean[sex, k], start)
                end[sex, k] = _times(to_end[sex, k], start)
        return mean, end

    def equilibrium(self):
        infected = _settled(lambda x: _infected(self.through_life(x)[0]), np.full((2, 3, 2), 0.1))
        return self.through_life(infected)

    def reproduction_number(self, offered=lambda *_: 0):
        faint = 1e-9 * np.eye(12).reshape(12, 2, 3, 2)
        generation = [_infected(self.through_life(x, offered)[0]).ravel() / 1e-9 for x in faint]
        return abs(np.linalg.eigvals(generation)).max()

    def years(self, years, offered, duration_in=None):
        """Return the measures of each year, as [year, measure, sex, age]."""
        mean, end = self.equilibrium()
        doses = defaultdict(dict)
        results = []
        for year in years:
            if duration_in:
                self.duration = duration_in(year)
            start = np.zeros_like(end)
            for sex, k in np.ndindex(2, LAST - FIRST):
                own = doses[sex, year - k]
                start[sex, k] = self.begin_year(end[sex, k - 1], sex, FIRST + k, year, offered, own)
            mean, end = self.through_year(start, _infected(mean))
            results.append(self.measures(mean))
        return np.array(results)

    def through_year(self, start, guess):
        def mean_and_end(infected):
            return [_times(x, start) for x in self.matrices(self.force(infected))[::-1]]

        return mean_and_end(_settled(lambda x: _infected(mean_and_end(x)[0]), guess))

    def measures(self, mean):
        """Return incidence per 1000, and the per cent who carry it and who were vaccinated."""
        incidence = self.force(_infected(mean))[:, GROUP_OF] * mean[..., S]
        by_status = 1000 * incidence, 100 * mean[..., I], 100 * mean[..., 1:, :].sum(axis=-1)
        return np.array([x.sum(axis=-1) @ ACTIVITY_SHARES for x in by_status])


def _times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def _infected(mean):
    by_age = mean[..., I].sum(axis=-1)
    return np.stack([by_age[:, group == GROUP_OF].mean(axis=1) for group in range(3)], axis=1)


def _settled(sweep, x):
    while abs((new := sweep(x)) - x).max() > 1e-12:
        x = new
    return new
