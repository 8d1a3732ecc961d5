"""Screening and a stratum, against an independent implementation, closed forms and invariants."""

import itertools
import json
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.forecast.elimination import elimination_under
from hpvjax.model.clock import Clock
from hpvjax.model.measures import View
from hpvjax.runtime.devices import take
from hpvjax.solvers.years import Means
from hpvjax.study.scenario import Scenario
from tests.solvers.courses import (
    REFERENCE,
    TIGHT,
    USUAL,
    centre,
    error_of,
    evaluated,
    map_of,
    small,
)

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")
SCREENED = REFERENCE / "screened"
CLOCK = Clock.calendar(2007, 2030)
FIRST_AGE = 15
FEMALE = 1
ACTIVITY_SHARES = np.array([0.8, 0.2])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Everything:
    views: tuple

    def __call__(self, index, year):
        means, _ = Means(self.views)(index, year)
        return (means, year.workload, year.coverage.vaccinated, year.shares), None


@partial(jax.jit, static_argnums=(0, 1, 2))
def _follow(solver, views, parameter_map, timeline, values, vaccination):
    course = parameter_map.course(values, solver, views, has_years=True)
    return course.measures[0], *course.years(timeline, vaccination, Everything(views))[0]


def follow(study, clock=CLOCK, solver=USUAL):
    """Return the equilibrium, and each year's means, workload, doses and final shares."""
    scenario = Scenario.of("", study.programme)
    timeline = scenario.timeline(study.declaration, clock, stratum=study.people.stratum)
    values = centre(study)
    vaccination = scenario.vaccination(study.parameter_map, values)
    return jax.device_get(_follow(solver, (View(),), map_of(study), timeline, values, vaccination))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "tolerance"), [(USUAL, 1e-3), (TIGHT, 1e-6)], ids=["usual", "tight"]
)
def test_means_and_counts_match_the_reference(solver, tolerance):
    expected = json.loads((SCREENED / "expected.json").read_text())
    study = hpvjax.load_study(SCREENED / "study.toml")
    clock = Clock.calendar(1995, 2040)
    before, means, workload, vaccinated, _ = follow(study, clock, solver)

    years = [int(year) - clock.first_year for year in expected["yearly_means"]]
    wanted = [expected["equilibrium"], *expected["yearly_means"].values()]
    found = np.concatenate([before[None], means[years]])[:, :, :3]
    assert error_of(found, np.array([[list(x.values())] for x in wanted])) < tolerance

    structure = study.structure
    people = study.people.by_year(structure, clock.programme_years)
    dosed = study.people.by_year(structure, clock.programme_years, structure.dosed)
    names = Scenario.of("", study.programme).workload
    for year, counts in expected["counts"].items():
        k = int(year) - clock.first_year
        found = dict(zip(names, (workload[k] * people[k]).sum(axis=(1, 2, 3)), strict=True))
        found["vaccinated"] = (vaccinated[k] * dosed[k]).sum()
        found["cancer"], found["deaths"] = (means[k, 0, :2] * people[k]).sum(axis=(1, 2)) / 1e5
        assert found == pytest.approx(counts, rel=tolerance)


@pytest.mark.slow
def test_rows_and_their_likelihood_match_the_reference():
    expected = json.loads((SCREENED / "expected.json").read_text())
    free = {"discrepancy": "uniform(0, 0.3)"}
    found = evaluated(
        hpvjax.load_study(SCREENED / "study.toml", parameters=free), [0.15], rtol=1e-9
    )
    np.testing.assert_allclose(found.rows, expected["rows"], rtol=1e-6)
    np.testing.assert_allclose(found.log_likelihood, expected["log_likelihood"], rtol=1e-6)


# Nothing but treatment leaves the lesion L, which infects nobody. So the force stays as it was.
LESION = {
    "compartments": ["S", "I", "R", "L", "T"],
    "infectious": {"I": 1},
    "flows": {"S -> I": "force", "I -> R": "1 / duration", "R -> S": 0.2, "I -> L": 0.05},
}
MEASURES = {
    "lesion": {"share": "L"},
    "treated": {"share": "T"},
    "found": {"rate": "L -> T", "unit": "per 100"},
}
TWO_TYPES = {"a": {"members": [16]}, "b": {"members": [18], "TR": 0.7}}


def screened(coverage=1.0, ever=1.0, ages=(30,), chances=(1.0, 0.0, 1.0, 0.0, 1.0), **more):
    """`chances` are each test's of being positive and falsely so, and that of follow-up."""
    names = ["first", "first_falsely", "second", "second_falsely", "returns"]
    tests = {
        name: {"positive": {"L": name}, "false_positive": f"{name}_falsely"}
        for name in ("first", "second")
    }
    screen = {"pathway": "both", "sex": "female", "ages": list(ages), "first_year": 2010}
    return small(
        history=LESION,
        measures=MEASURES,
        parameters={
            x: f"uniform({y - 1e-12}, {y + 1e-12})"
            for x, y in zip(names, np.clip(chances, 1e-12, 1 - 1e-12), strict=True)
        },
        tests=tests,
        pathways={"both": {"tests": list(tests), "follow_up": "returns", "treats": {"L -> T": 1}}},
        programme={"screen": [screen | {"coverage": coverage, "ever": ever}]},
        **more,
    )


def measure(study, means, name):
    return means[..., 0, [x.name for x in study.measures].index(name), FEMALE, :]


def lesions_at(study, shares, age):
    """Return each batch's share by activity, as the year before the first screening ends."""
    return shares[FEMALE][study.history.place("L")][2009 - 2007, :, age - 1 - FIRST_AGE, 0]


def test_a_perfect_test_and_cure_at_one_age_moves_every_lesion_there():
    study = screened()
    before, means, workload, _, shares = follow(study)
    had = lesions_at(study, shares, 30)[0] @ ACTIVITY_SHARES
    assert had > 0.01
    reached = np.arange(FIRST_AGE, 45) >= 30
    wanted = measure(study, before, "lesion") - 100 * had * reached
    np.testing.assert_allclose(measure(study, means[-1], "lesion"), wanted, rtol=1e-6)
    found = measure(study, means, "found")
    np.testing.assert_allclose(found[3:, 30 - FIRST_AGE], 100 * had, rtol=1e-6)
    assert found.sum() == pytest.approx(found[3:, 30 - FIRST_AGE].sum())
    np.testing.assert_allclose(workload[-1].sum(axis=(1, 2, 3)), [1, had, had], rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "tests_done"),
    [({"chances": (0, 0, 0, 0, 1)}, 1), ({"coverage": 0.0}, 0)],
    ids=["a useless test", "a coverage of 0"],
)
def test_screening_that_finds_nobody_changes_nothing(settings, tests_done):
    before, means, workload, _, _ = follow(screened(**settings))
    np.testing.assert_allclose(means[-1], before, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(workload[-1].sum(axis=(1, 2, 3)), [tests_done, 0, 0], atol=1e-9)


def test_those_who_never_come_keep_their_lesions_however_many_the_visits():
    ages = range(25, 45)
    _, everyone, *_ = follow(screened(0.5, 1.0, ages))
    study = screened(0.4, 0.8, ages)
    before, means, workload, _, _ = follow(study)
    np.testing.assert_allclose(means[-1], 0.8 * everyone[-1] + 0.2 * before, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(workload[-1, 0, 0, FEMALE, 25 - FIRST_AGE :], 0.4)


@pytest.mark.parametrize("types", [{}, {"types": TWO_TYPES}], ids=["one type", "two"])
def test_the_workload_is_that_of_counting_every_combination_of_types(types):
    first, first_falsely, second, second_falsely, returns = chances = 0.9, 0.05, 0.6, 0.1, 0.8
    study = screened(0.7, chances=chances, **types)
    _, _, workload, _, shares = follow(study)
    lesions = lesions_at(study, shares, 30)
    wanted = np.zeros(3)
    for has in itertools.product([0, 1], repeat=len(lesions)):
        people = np.prod([x if y else 1 - x for x, y in zip(lesions, has, strict=True)], axis=0)
        one = 1 - (1 - first_falsely) * (1 - first) ** sum(has)
        two = 1 - (1 - second_falsely) * (1 - second) ** sum(has)
        wanted += 0.7 * (people @ ACTIVITY_SHARES) * np.array([1, one, one * two * returns])
    np.testing.assert_allclose(workload[2010 - 2007].sum(axis=(1, 2, 3)), wanted, rtol=1e-8)


BANDS = {"15-24": 1.0, "25-34": 3.0, "35-44": 2.0}
RISKIER = {"S -> I": "force * (1 + hiv)", "I -> R": "(1 - 0.4 * hiv) / duration", "R -> S": 0.2}
DOSES = {"efficacy": 0.9, "duration": 8, "lasts": 3, "month": 7} | {
    "round": [{"sex": "female", "ages": "15-24", "uptake": 0.2, "first_year": 2007}]
}


def with_stratum(tmp_path, by_year, flows=None, programme=DOSES, **more):
    rows = [
        (year, sex, age, level * x)
        for (year, level), sex, (age, x) in itertools.product(
            by_year.items(), ("male", "female"), BANDS.items()
        )
    ]
    path = tmp_path / "hiv.csv"
    pd.DataFrame(rows, columns=["year", "sex", "age", "share"]).to_csv(path, index=False)
    if flows:
        more["history"] = {"compartments": ["S", "I", "R"], "infectious": {"I": 1}, "flows": flows}
    return small(stratum={"name": "hiv", "shares": str(path)}, programme=programme, **more)


@pytest.mark.parametrize(
    ("by_year", "flows"),
    [({2007: 2, 2015: 9, 2025: 4}, None), ({2007: 0}, RISKIER)],
    ids=["that changes no rate", "with a share of 0"],
)
def test_a_stratum_changes_no_result_and_its_share_is_the_tables(tmp_path, by_year, flows):
    study = with_stratum(tmp_path, by_year, flows)
    _, means, _, vaccinated, _ = follow(study, solver=TIGHT)
    without = small(programme=DOSES)
    _, wanted, _, wanted_doses, _ = follow(without, solver=TIGHT)
    for name in ("incidence", "carriage", "vaccinated"):
        found = measure(study, means, name)
        np.testing.assert_allclose(found, measure(without, wanted, name), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(vaccinated, wanted_doses, atol=1e-14)
    levels = np.interp(CLOCK.programme_years, list(by_year), list(by_year.values()))
    by_age = np.interp(np.arange(FIRST_AGE, 45) + 0.5, [20, 30, 40], list(BANDS.values()))
    np.testing.assert_allclose(measure(study, means, "hiv"), np.outer(levels, by_age), atol=1e-12)


def faint_infection(exposure, duration, cured, uptake):
    """Return a sex's infected share at each age, for one exposure at each, and no depletion.

    Shares are of the whole cohort, in and out of the stratum. Doses reach only those in it.
    """
    rates = np.array([1, 0.6]) / duration
    stays = -np.expm1(-rates) / rates
    people, unvaccinated, infected = np.array([[1.0, 0], [1, 0], [0, 0]])
    means = []
    for age, force in enumerate(exposure, FIRST_AGE):
        p, q = people[1], 0.1 * np.interp(age + 0.5, [20, 30, 40], list(BANDS.values()))
        joins = (q - p) / (1 - p)
        turn = [[1 - joins, 0], [joins, 1]] if q >= p else np.diag([(1 - q) / (1 - p), q / p])
        people, unvaccinated, infected = (turn @ x for x in (people, unvaccinated, infected))
        infected = infected * (1 - cured(age))
        unvaccinated = unvaccinated * [1, 1 - uptake]
        new = force * np.array([1, 2]) * (people - 0.9 * (people - unvaccinated))
        means.append((infected * stays + new * (1 - stays) / rates).sum())
        infected = infected * np.exp(-rates) + new * stays
    return np.array(means)


def test_the_reproduction_number_takes_the_final_screening_and_the_stratums_last_year(tmp_path):
    doses = {"sex": "female", "among": "hiv", "ages": "all", "uptake": 0.3, "first_year": 2007}
    screen = {"pathway": "cure", "sex": "female", "ages": [18, 22, 30], "first_year": 2010}
    study = with_stratum(
        tmp_path,
        {2007: 2, 2020: 10},
        RISKIER,
        {
            "efficacy": 0.9,
            "round": [doses | {"ages": "15-44"}],
            "screen": [screen | {"coverage": [0.1, 0.6], "ever": 0.75}],
        },
        tests={"dna": {"positive": {"I": 0.9}}},
        pathways={"cure": {"tests": ["dna"], "follow_up": 1, "treats": {"I -> S": 1}}},
    )
    scenario = Scenario.of("", study.programme)
    timeline = scenario.timeline(study.declaration, CLOCK, stratum=study.people.stratum)
    values = centre(study, TR=0.8, duration=1.1)
    vaccination = scenario.vaccination(study.parameter_map, values)
    course = study.parameter_map.course(values, USUAL, has_years=True)
    (model,) = course.final_models(timeline, vaccination)
    found = jax.jit(elimination_under)(
        timeline, model, take(vaccination.protection, 0), vaccination.shares
    )

    def of_women(exposure):
        comes = faint_infection(exposure, 1.1, lambda age: 0.8 * 0.9 * (age in screen["ages"]), 0.3)
        return 0.75 * comes + 0.25 * faint_infection(exposure, 1.1, lambda _: 0, 0.3)

    in_group = np.repeat(np.eye(3), [5, 5, 20], axis=1)
    by_sex = [partial(faint_infection, duration=1.1, cured=lambda _: 0, uptake=0), of_women]
    generation = np.eye(6)
    for sex, infect in enumerate(by_sex):
        response = (in_group / in_group.sum(axis=1)[:, None]) @ np.transpose(
            list(map(infect, in_group))
        )
        generation = (
            0.8 * np.kron(response @ model.age_mixing[sex], model.activity_mixing[sex]) @ generation
        )
    wanted = np.sqrt(abs(np.linalg.eigvals(generation)).max())
    assert found.reproduction_number == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_the_gradient_passes_through_screening_and_a_stratum(tmp_path):
    screen = {"pathway": "cure", "sex": "female", "ages": [18, 22], "first_year": 2008}
    rows = {"measure": "carriage", "sex": "female", "age": "15-24", "year": "2012", "unit": "%"}
    study = with_stratum(
        tmp_path,
        {2007: 2, 2020: 10},
        RISKIER,
        {"screen": [screen | {"coverage": "uptake", "ever": 1}]},
        tests={"dna": {"positive": {"I": "efficacy"}}},
        pathways={"cure": {"tests": ["dna"], "follow_up": 1, "treats": {"I -> R": 1}}},
        data=pd.DataFrame([rows | {"among": "hiv", "value": 20, "lower": 18, "upper": 22}]),
    )
    target = hpvjax.target(study, rtol=1e-8)
    shifts = 1e-5 * np.eye(target.dimension)
    at = target.sample_prior(jax.random.key(0)) + np.vstack([0 * shifts[0], shifts, -shifts])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(target.loglikelihood_fn)))(at)
    above, below = np.split(np.asarray(values[1:]), 2)
    assert np.all(gradients[0] != 0)
    np.testing.assert_allclose(gradients[0], (above - below) / 2e-5, rtol=1e-4)
