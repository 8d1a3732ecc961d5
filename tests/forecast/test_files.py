"""The files of a forecast of birth cohorts: against the reference, and by hand."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import DECLARED, run

COHORTS = DECLARED.parent / "cohorts"
COUNTS = json.loads((COHORTS / "expected.json").read_text())["counts"]
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("cohorts") / "forecast"
    done = run("vaccinate", COHORTS / "study.toml", "--until=2040", "--by-age", "--out", out)
    assert done.returncode == 0, done.stderr
    return out


@pytest.fixture(scope="module")
def table(folder):
    return pd.read_csv(folder / "forecast.csv", dtype={"age": str})


def test_the_budget_has_the_references_counts(folder):
    budget = pd.read_csv(folder / "budget.csv")
    assert ",".join(budget) == "programme,year,quantity,mean,low,high,unit"
    found = budget.query("programme == 'current'").set_index(["year", "quantity"])["mean"]
    for year, counts in COUNTS.items():
        assert found[int(year)][list(counts)].to_dict() == pytest.approx(counts, rel=1e-3)
        assert found[int(year), "doses"] == pytest.approx(counts["vaccinated"], rel=1e-5)


def test_the_draws_hold_what_the_budget_sums_up(folder, table):
    draws = xr.load_dataset(folder / "draws.nc")
    assert draws["cancer"].dims == ("draw", "programme", "year", "type")
    budget = pd.read_csv(folder / "budget.csv").set_index(["quantity", "programme", "year"])
    budget = budget.sort_index()
    for name in ("vaccinated", "doses", "cancer", "deaths"):
        found = draws.sel(type="all")[name].mean("draw").to_series()
        np.testing.assert_allclose(found, budget.loc[name, "mean"][found.index], rtol=1e-5)
    rates = table.query("measure == 'cancer' and sex == 'female' and age == 'standardised'")
    headline = draws["headline"].mean("draw").to_series()
    wanted = rates.set_index(["programme", "year", "type"])["mean"][headline.index]
    np.testing.assert_allclose(headline, wanted, rtol=1e-5)


def test_by_age_adds_each_year_of_age_for_every_group_of_types(table):
    rows = table.query("programme == 'current' and measure == 'prevalence' and year == 2030")
    by_age = rows.query("sex == 'female'").pivot(index="age", columns="type", values="mean")
    assert by_age.shape == (90 + 18 + 1, 4) and by_age.notna().all(axis=None)
    # The demography spreads a band's people evenly.
    in_band = by_age.loc[list(map(str, range(20, 25)))].mean()
    np.testing.assert_allclose(by_age.loc["20-24"], in_band, rtol=1e-5)


@pytest.mark.parametrize(("born", "to_age"), [(1930, 99), (1960, 80), (2000, 40)])
def test_a_cohorts_risk_is_its_rates_times_its_chances_of_being_alive(folder, table, born, to_age):
    bands = pd.read_csv(COHORTS / "demography.csv").query("sex == 'female'")
    death_rates = np.repeat(bands["death_rate"].to_numpy(), 5)
    rates = table.query(
        "programme == 'current' and type == 'all' and measure == 'cancer' and sex == 'female'"
    ).set_index(["age", "year"])["mean"]
    first_year = table["year"].min()  # up to which the infection is at its equilibrium
    alive = 1
    risk = 0
    for age in range(10, to_age + 1):
        survives = np.exp(-death_rates[age])
        years_lived = alive * (1 - survives) / death_rates[age]
        risk += years_lived * rates[str(age), max(born + age, first_year)] / 1e5
        alive *= survives

    cohorts = pd.read_csv(folder / "cohorts.csv")
    assert ",".join(cohorts) == "programme,measure,sex,born,risk,low,high,to_age"
    row = cohorts.set_index(list(cohorts)[:4]).loc["current", "cancer", "female", born]
    assert row["risk"] == pytest.approx(risk, rel=1e-5) and row["to_age"] == to_age
