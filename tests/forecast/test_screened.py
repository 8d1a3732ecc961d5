"""Forecasts with screening and a stratum: against the reference, by hand, and with bad input."""

import json
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.forecast.ages import ReportedRows
from hpvjax.forecast.basis import ForecastOptions, check_forecast, economics_for, uncertain_effects
from hpvjax.likelihoods.rows import row_weights
from hpvjax.model.measures import View
from tests.support import DECLARED, run

SCREENED = DECLARED.parent / "screened"
EXPECTED = json.loads((SCREENED / "expected.json").read_text())
STUDY = hpvjax.load_study(SCREENED / "study.toml")
PRICES = {"tests[dna]": 9, "tests[via]": 2, "treatments": 30}
ECONOMICS = """
first_year = 2026
price = 3
[outcomes]
cancer = { cost = 600 }
deaths = { fatal = true }
"tests[dna]" = { cost = 9 }
"tests[via]" = { cost = 2 }
treatments = { cost = 30, health_lost = 0.01 }
"""
AT_46 = {"pathway": "direct", "sex": "female", "ages": [46], "coverage": 0.5, "first_year": 2028}
OLDER = {"name": "older", "adds": True, "screen": [AT_46 | {"among": "not hiv", "ever": 1}]}
pytestmark = pytest.mark.filterwarnings("ignore:Costs and health are counted only")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("screened")
    (out / "costs.toml").write_text(ECONOMICS)
    (out / "older.toml").write_text(tomli_w.dumps(OLDER))
    flags = "--until=2040 --programme=older.toml --economics=costs.toml --out=out"
    done = run("vaccinate", SCREENED / "study.toml", *flags.split(), cwd=out)
    assert done.returncode == 0, done.stderr
    return out / "out"


@pytest.fixture(scope="module")
def budget(folder):
    table = pd.read_csv(folder / "budget.csv")
    assert ",".join(table) == "programme,year,quantity,among,mean,low,high,unit"
    return table.pivot(index=["among", "programme", "year"], columns="quantity", values="mean")


@pytest.mark.slow
def test_the_budget_has_the_references_counts(budget):
    for year, counts in EXPECTED["counts"].items():
        found = budget.loc["all", "current", int(year)]
        assert found[list(counts)].to_dict() == pytest.approx(counts, rel=1e-3)


@pytest.mark.slow
def test_the_levels_add_up_and_each_has_its_own_pathway(budget):
    np.testing.assert_allclose(budget.loc["hiv"] + budget.loc["not hiv"], budget.loc["all"], 2e-5)
    assert not budget.loc["not hiv", "tests[via]"].any()
    ages = STUDY.structure.followed
    year = np.array([2020])
    with_hiv = STUDY.people.by_year(STUDY.structure, year) * STUDY.people.stratum.shares_in(
        year, ages
    )
    invited = with_hiv[0, 1, np.arange(25, 50, 3) - 10].sum()
    assert budget.loc[("hiv", "current", 2020), "tests[dna]"] == pytest.approx(0.6 * invited, 1e-5)


@pytest.mark.slow
def test_screening_is_priced_and_set_against_the_deaths_that_it_averts(folder, budget):
    everyone = budget.loc["all"]
    by_hand = sum(price * everyone[name] for name, price in PRICES.items())
    np.testing.assert_allclose(everyone["cost_of_screening"], by_hand, 2e-5)
    np.testing.assert_allclose(everyone["cost_of_care"], 600 * everyone["cancer"], 2e-5)
    totals = pd.read_csv(folder / "economics.csv").set_index(["programme", "quantity"])["mean"]
    assert totals["older", "treatments"] == pytest.approx(
        everyone.loc["older"].loc[2026:, "treatments"].sum(), 1e-5
    )
    draws = xr.load_dataset(folder / "draws.nc").sel(type="all")
    further = draws.sel(programme="older") - draws.sel(programme="current")
    impact = pd.read_csv(folder / "impact.csv").query("quantity == 'treatments_per_death_averted'")
    ratios = impact.set_index("programme")["mean"]
    wanted = -further["treatments"].sum() / further["deaths"].sum()
    assert ratios["older"] == pytest.approx(wanted.item(), 1e-4) and np.isnan(ratios["current"])
    assert not further["doses"].any()


@pytest.mark.slow
def test_rates_by_level_give_the_stratums_cases_and_its_share(folder, budget):
    overall = "programme == 'current' and type == 'all' and sex == 'both' and age == 'all'"
    table = pd.read_csv(folder / "forecast.csv").query(f"{overall} and year == 2025")
    rates = table.set_index(["measure", "among"])["mean"]
    in_stratum = (
        STUDY.people.by_year(STUDY.structure, np.array([2025])).sum() * rates["hiv", "all"] / 100
    )
    cases = budget.xs(("current", 2025), level=[1, 2])["cancer"]
    assert rates["cancer", "hiv"] * in_stratum / 1e5 == pytest.approx(cases["hiv"], 1e-4)
    share = 100 * cases["hiv"] / cases["all"]
    yearly = pd.read_csv(folder / "yearly.csv").query(f"{overall} and year == 2025")
    shares = yearly.query("quantity == 'share_of_cases'").set_index("among")["mean"]
    assert shares.to_dict() == pytest.approx({"hiv": share, "not hiv": 100 - share}, 1e-4)
    draws = xr.load_dataset(folder / "draws.nc").sel(programme="current", year=2025)
    assert draws["share_of_cases"].item() == pytest.approx(share, 1e-4)


def test_a_levels_standardised_rate_is_weighed_as_a_data_row_is():
    standard = STUDY.headline.standard
    row = pd.Series({"sex": "female", "age": "standardised", "measure": "cancer", "among": "hiv"})
    wanted, _ = row_weights(row, STUDY.population, STUDY.measures, STUDY.people.stratum, 2010)
    rows = ReportedRows(STUDY, np.array([2010]))
    found = rows.means(standard, View(among="hiv"))[0, rows.place("female", "standardised")[0]]
    np.testing.assert_allclose(found[:, :-1], wanted[:, :-1], rtol=0.01, atol=1e-4)


@pytest.mark.slow
def test_a_simulation_matches_the_reference_and_keeps_the_tables_shares():
    result = hpvjax.simulate(STUDY, until=2030, rtol=1e-4)
    rows = result.observables.query("type == 'all' and among == 'all' and year == 2030")
    for name, wanted in EXPECTED["yearly_means"]["2030"].items():
        found = rows.loc[rows["measure"] == name, "value"].to_numpy().reshape(2, -1)
        np.testing.assert_allclose(found, wanted, atol=1e-3 * np.max(wanted))
    people = result.states["people"].isel(type=0).sel(year=2030)
    by_level = people.sum(["compartment", "status", "activity"])
    shares = STUDY.people.stratum.shares_in(np.array(2030), STUDY.structure.followed)
    np.testing.assert_allclose(by_level.sel(among="hiv") / by_level.sum("among"), shares, atol=1e-6)


@pytest.mark.release
def test_the_forecast_as_a_function_has_each_level():
    forecast = hpvjax.forecast_fn(STUDY, until=2030)
    means = jax.jit(forecast)({})
    shares = STUDY.people.stratum.shares_in(forecast.years, STUDY.structure.followed)
    together = shares * means["cancer[hiv]"] + (1 - shares) * means["cancer[not hiv]"]
    np.testing.assert_allclose(together, means["cancer"], atol=1e-9)
    wanted = EXPECTED["yearly_means"]["2030"]["cancer"]
    np.testing.assert_allclose(means["cancer"][-1], wanted, atol=1e-3 * np.max(wanted))


@pytest.mark.release
def test_an_optimum_keeps_its_promise_beside_screening_and_a_stratum():
    options = {"until": 2060, "economics": tomllib.loads(ECONOMICS), "progress": False}
    limits = {"years": "2030", "ages": "24-26", "sex": "female", "doses": 1000}
    found = hpvjax.optimise(STUDY, programme=OLDER, **limits, **options)
    forecast = hpvjax.vaccinate(STUDY, [OLDER, found.programme], **options)
    totals = forecast.appraisal.table.pivot(index="programme", columns="quantity", values="mean")
    gap = totals.loc["optimum"] - totals.loc["older"]
    promised = found.table.loc[0, ["doses", "cases_averted", "health_gained"]].astype(float)
    np.testing.assert_allclose([gap["doses"], -gap["cancer"], -gap["health_lost"]], promised, 1e-3)


def scenarios_of(*programmes, economics=None):
    return check_forecast(STUDY, programmes, ForecastOptions(), economics_for(STUDY, economics))


def with_outcomes(**outcomes):
    return tomllib.loads(ECONOMICS) | {"outcomes": {"cancer": {"cost": 1}} | outcomes}


def test_the_studys_screening_goes_on_unless_a_programme_replaces_it():
    instead = OLDER | {"name": "instead", "adds": False}
    with pytest.warns(HpvjaxWarning, match="instead replaces .* stops screening"):
        scenarios = scenarios_of(OLDER, instead, economics=tomllib.loads(ECONOMICS))
    none, current, older, replaced = scenarios
    assert none.screens == scenarios.stop.screens == current.screens == older.screens[:2]
    assert [x.last_year for x in replaced.screens] == [2027, 2027, np.inf]
    assert not none.stages and replaced.stages == older.stages == current.stages
    assert scenarios.clock.first_year == STUDY.people.stratum.first_year


def test_a_tests_prior_is_an_unknown_of_the_forecast():
    uncertain = OLDER | {"tests": {"dna": {"positive": {"C": "beta(19, 1)"}}}}
    scenarios = scenarios_of(uncertain)
    (unknown,) = scenarios.unknowns
    assert "dna" in unknown.name and uncertain_effects(scenarios.reported[-1]) == [unknown]


@pytest.mark.parametrize(
    ("programme", "economics", "message"),
    [
        (OLDER, with_outcomes(), r"no cost for tests\[dna\] or tests\[via\] or treatments"),
        (OLDER, with_outcomes(treatments={"fatal": True}), "treatments is marked fatal"),
        (OLDER, with_outcomes(treatment={"cost": 1}), "Did you mean 'treatments'"),
        (
            OLDER | {"screen": [OLDER["screen"][0] | {"first_year": 2024}]},
            with_outcomes(),
            "would be free",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*a year that has passed")
def test_screening_that_cannot_be_priced_is_refused(programme, economics, message):
    with pytest.raises(InputError, match=message):
        scenarios_of(programme, economics=economics)


def test_the_price_of_an_unknown_test_is_warned_of():
    prices = {name.upper(): {"cost": 1} for name in (*PRICES, "tests[dan]")}
    with pytest.warns(HpvjaxWarning, match=r"price tests\[dan\], and there is no such test"):
        scenarios_of(economics=with_outcomes(**prices))


def test_a_stratum_has_no_differential_equation():
    for ask in (hpvjax.ode, lambda study: hpvjax.simulate(study, years=5)):
        with pytest.raises(InputError, match="imposed on birth cohorts"):
            ask(STUDY)
