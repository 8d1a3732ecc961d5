"""Birth cohorts under programmes, against a dense calculation and against invariants."""

import jax
import numpy as np
import pandas as pd
import pytest

from hpvjax.forecast.elimination import elimination_under
from hpvjax.model.clock import Clock
from hpvjax.model.reproduction import reproduction_number
from hpvjax.runtime.devices import take
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.scenario import Scenario
from tests.solvers.courses import TIGHT, USUAL, centre, error_of, evaluated, small, yearly_means
from tests.solvers.dense_cohorts import FEMALE, FIRST, DenseCohorts, Dose

pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")
VALUES = {"TR": 0.8, "duration": 1.1}
YEARS = range(2007, 2031)
VACCINATED = 2
ANY_PROGRAMME = {"efficacy": 0.9, "entry": [{"sex": "female", "coverage": 0.5, "first_year": 2007}]}


@pytest.fixture(scope="module")
def study():
    """With a programme, it has the measure `vaccinated`."""
    return small(programme=ANY_PROGRAMME)


def dense(study, dose=None):
    return DenseCohorts(study.model_at(centre(study, **VALUES)), *VALUES.values(), dose)


def solved(study, *programmes, solver=USUAL):
    return yearly_means(study, programmes, YEARS[-1], solver, **VALUES)


def entry(age, coverage, **more):
    return {"sex": "female", "age": age, "coverage": coverage, "first_year": 2007} | more


def each_year(ages, uptake, **more):
    return {"sex": "female", "ages": ages, "uptake": uptake, "first_year": 2007} | more


def offers(*deliveries):
    """Return the table of women's deliveries (ages, years, share), which reach independently."""

    def offered(year, sex, age):
        missed = [1 - x for ages, years, x in deliveries if age in ages and year in years]
        return 1 - np.prod(missed) if sex == FEMALE else 0

    return offered


# Vaccines of one shape, so that their cases share their programs.
WANING = {"efficacy": 0.9, "duration": 8, "lasts": 4}
WANES = {"blocks": 0.9, "duration": 8, "lasts": 4}
CASES = {
    "lasts, with doses in several years": (
        [WANING | {"round": [each_year("16-24", 0.3, last_year=2012)]}],
        Dose(**WANES),
        offers((range(16, 25), range(2007, 2013), 0.3)),
    ),
    "a later month": (
        [WANING | {"month": 10, "round": [each_year("15-19", 0.4)]}],
        Dose(**WANES, month=10),
        offers((range(15, 20), YEARS, 0.4)),
    ),
    "below the first age": (
        [WANING | {"month": 4, "entry": [entry(11, 0.6)], "round": [each_year("14-16", 0.2)]}],
        Dose(**WANES, month=4),
        offers(([11], YEARS, 0.6), (range(14, 17), YEARS, 0.2)),
    ),
    "all or nothing": (
        [WANING | {"protection": "all-or-nothing", "entry": [entry(17, 0.8)]}],
        Dose(takes=0.9, duration=8, lasts=4),
        offers(([17], YEARS, 0.8)),
    ),
    "rounds that overlap": (
        [WANING | {"round": [each_year("15-20", 0.3), each_year("18-30", 0.1)]}],
        Dose(**WANES),
        offers((range(15, 21), YEARS, 0.3), (range(18, 31), YEARS, 0.1)),
    ),
    "the higher of an entry and a round": (
        [WANING | {"entry": [entry(16, 0.7), entry(18, 0.1)], "round": [each_year("16-18", 0.3)]}],
        Dose(**WANES),
        offers(([16], YEARS, 0.7), ([17, 18], YEARS, 0.3)),
    ),
    "adds": (
        [
            WANING | {"entry": [entry(16, 0.5)]},
            WANING | {"adds": True, "round": [each_year("15-22", 0.4, first_year=2015)]},
        ],
        Dose(**WANES),
        offers(([16], YEARS, 0.5), (range(15, 23), range(2015, 2031), 0.4)),
    ),
    "an added entry holds at its age": (
        [
            WANING | {"entry": [entry(16, 0.5)]},
            WANING | {"adds": True, "entry": [entry(16, 0.2, first_year=2015)]},
        ],
        Dose(**WANES),
        offers(([16], range(2007, 2015), 0.5), ([16], range(2015, 2031), 0.2)),
    ),
    "replaces": (
        [
            WANING | {"entry": [entry(16, 0.5)]},
            WANING | {"entry": [entry(19, 0.9, first_year=2015)]},
        ],
        Dose(**WANES),
        offers(([16], range(2007, 2015), 0.5), ([19], range(2015, 2031), 0.9)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_programme_matches_the_dense_calculation(study, case):
    programmes, dose, offered = CASES[case]
    wanted = dense(study, dose).years(YEARS, offered)[:, None]
    incidence = wanted[:, 0, 0].sum(axis=(1, 2))
    assert incidence.min() < 0.95 * incidence[0]
    assert error_of(solved(study, *programmes, solver=TIGHT)[1:], wanted) < 1e-6
    assert error_of(solved(study, *programmes)[1:], wanted) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["kvaerno", "tsit5"])
def test_diffrax_gives_the_same_years(study, solver):
    programmes, dose, offered = CASES["below the first age"]
    found = solved(study, *programmes, solver=Solver(solver, 1e-8))
    assert error_of(found[1:], dense(study, dose).years(YEARS, offered)[:, None]) < 1e-6
    assert error_of(solved(study, *programmes), found) < 1e-3


def test_each_cohort_keeps_exactly_the_coverage_that_it_was_offered(study):
    programme = WANING | {"entry": [entry(17, 0.85, last_year=2012)]}
    vaccinated = solved(study, programme)[1:, 0, VACCINATED]
    year, age = np.meshgrid(YEARS, FIRST + np.arange(30), indexing="ij")
    was_offered = (age >= 17) & np.isin(year - age + 17, range(2007, 2013))
    assert not vaccinated[:, 0].any() and not vaccinated[:, FEMALE][~was_offered].any()
    np.testing.assert_allclose(vaccinated[:, FEMALE][was_offered], 85, rtol=1e-14)


@pytest.mark.parametrize("age", [12, 15, 17])
def test_a_round_at_one_age_equals_an_entry(study, age):
    as_entry = solved(study, WANING | {"month": 7, "entry": [entry(age, 0.85)]})
    as_round = solved(study, WANING | {"month": 7, "round": [each_year(str(age), 0.85)]})
    np.testing.assert_array_equal(as_round, as_entry)
    assert as_entry[-1, 0, VACCINATED, FEMALE, 5] == pytest.approx(85)


@pytest.mark.parametrize("solver", [USUAL, TIGHT], ids=["usual", "tight"])
@pytest.mark.parametrize("idle", [{"entry": [entry(15, 0)]}, {"efficacy": 1e-300}], ids=str)
def test_no_dose_and_no_efficacy_leave_the_equilibrium_where_it_is(study, solver, idle):
    programme = WANING | {"entry": [entry(15, 0.7)]} | idle
    infection = yearly_means(study, [programme], 2150, solver)[:, :, :VACCINATED]
    assert infection.min() > 0
    np.testing.assert_allclose(infection, np.broadcast_to(infection[0], infection.shape), 1e-9)


@pytest.mark.slow
def test_a_change_moves_what_the_types_cause_and_leaves_the_background():
    measures = {
        "incidence": {"rate": "S -> I", "unit": "per 1000", "explained": 0.8},
        "carriage": {"share": "I"},
    }
    study = small(measures=measures, programme=ANY_PROGRAMME)
    programme = {
        "efficacy": 0.9,
        "entry": [entry(15, 0.6)],
        "change": [
            {"year": 2012, "set": {"duration": "2 * duration"}},
            {"year": 2020, "set": {"duration": 0.7}},
        ],
    }
    by_hand = dense(study, Dose(blocks=0.9))
    background = by_hand.measures(by_hand.equilibrium()[0])[0] / 4
    durations = dict(zip(YEARS, np.repeat([1.1, 2.2, 0.7], [5, 8, 11]), strict=True))
    wanted = by_hand.years(YEARS, offers(([15], YEARS, 0.6)), durations.get)
    wanted[:, 0] += background
    assert error_of(solved(study, programme)[1:], wanted[:, None]) < 1e-3


def test_rows_of_birth_cohorts_cover_their_ages_in_each_year():
    rows = pd.DataFrame(
        [
            ("15-44", "2015", "1990-1992"),
            ("15-24", "2014-2015", "1990-1992"),
            ("15-44", "2020", "2000"),
        ],
        columns=["age", "year", "born"],
    ).assign(measure="carriage", sex="female", value=5, lower=4, upper=6)
    study = small(programme={"efficacy": 0.9, "entry": [entry(16, 0.8)]}, data=rows)
    years = dense(study, Dose(blocks=0.9)).years(range(2007, 2021), offers(([16], YEARS, 0.8)))

    def carriage(year, *ages):
        return years[year - 2007, 1, FEMALE, np.subtract(ages, FIRST)].mean()

    wanted = [
        carriage(2015, 23, 24, 25),
        (carriage(2014, 22, 23, 24) + carriage(2015, 23, 24)) / 2,
        carriage(2020, 20),
    ]
    np.testing.assert_allclose(evaluated(study, centre(study, **VALUES)).rows, wanted, rtol=1e-3)


def test_r0_matches_the_dense_calculation(study):
    values = centre(study, **VALUES)
    wanted = dense(study).reproduction_number()
    assert jax.jit(reproduction_number)(study.model_at(values)) == pytest.approx(wanted, rel=1e-4)
    assert study.r0_by_group_on_host(values).max() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("vaccine", "dose"),
    [
        ({"efficacy": 0.9}, Dose(blocks=0.9, month=7)),
        (WANING, Dose(**WANES, month=7)),
        (WANING | {"protection": "all-or-nothing"}, Dose(0.9, 1, 8, 4, month=7)),
    ],
    ids=["for life", "waning", "all or nothing"],
)
def test_the_reproduction_number_under_a_programme_matches_it_too(study, vaccine, dose):
    ended = each_year("30-40", 0.5, last_year=2010)
    deliveries = {"entry": [entry(12, 0.4)], "round": [each_year("17-21", 0.2), ended]}
    scenario = Scenario.of("tested", load_programme(vaccine | deliveries | {"month": 7}))
    values = centre(study, **VALUES)
    protection, shares, _ = scenario.vaccination(study.parameter_map, values)
    timeline = scenario.timeline(study.declaration, Clock.calendar(2007, 2008))
    found = jax.jit(elimination_under)(
        timeline, study.model_at(values), take(protection, 0), shares
    )
    always = range(-100, 100)
    offered = offers(([12], always, 0.4), (range(17, 22), always, 0.2))
    wanted = dense(study, dose).reproduction_number(offered)
    assert found.reproduction_number == pytest.approx(wanted, rel=1e-4)
