"""Forecasts from a study's priors."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.report.forecast_page import forecast_page
from tests.support import DECLARED, run

FIXED = DECLARED.parent / "small-fixed.toml"
GIRLS = {"name": "girls", "efficacy": 0.9, "entry": [{"sex": "female", "coverage": 0.8}]}
YEARS = 20
UNCERTAINTY = re.compile(r"chance|\d to -?\d[\d.,]*\)|of draws|95% band|interval", re.IGNORECASE)


def forecast_of(study, programme=GIRLS, **options):
    return hpvjax.vaccinate(study, programme, years=YEARS, progress=False, **options)


@pytest.mark.parametrize("likelihood", ["intervals", pytest.param("paper", marks=pytest.mark.slow)])
def test_a_study_with_nothing_free_takes_one_draw_and_claims_no_uncertainty(likelihood):
    study = hpvjax.load_study(FIXED, likelihood=likelihood)
    forecast = forecast_of(study)
    assert forecast.solved_draws == 1 and forecast.fit is None
    assert forecast.table["survey_low"].isna().all()
    r0 = forecast.summary().set_index("quantity")["mean"]["R0"]
    assert r0 == pytest.approx(study.r0_by_group_on_host(np.zeros(0)).max(), rel=1e-6)

    page = forecast_page(forecast)
    assert page.verdict[0].startswith("No data were fitted")
    blocks = [block for section in page.sections.values() for block in section]
    said = [*page.verdict, *(x for x in blocks if isinstance(x, str))]
    said += [plot.caption for plot in page.plots]
    assert not [text for text in said if UNCERTAINTY.search(text)]
    assert not [x for x in blocks if isinstance(x, pd.DataFrame) and "low" in x]


@pytest.mark.slow
def test_a_prior_of_the_programme_alone_needs_draws():
    study = hpvjax.load_study(FIXED)
    forecast = forecast_of(study, GIRLS | {"efficacy": "uniform(0.2, 0.9)"}, draws=16)
    rows = forecast.summary().set_index("quantity")
    assert forecast.solved_draws == 16
    assert rows["low"]["R0"] == pytest.approx(rows["high"]["R0"])
    assert rows["low"]["cases_averted"] < 0.8 * rows["high"]["cases_averted"]


@pytest.mark.slow
def test_the_draws_are_those_of_the_priors():
    study = hpvjax.load_study(FIXED, parameters={"TR": "uniform(0.6, 1)"})
    forecast = forecast_of(study, draws=400)
    # R0 is proportional to TR, which is uniform from 0.6 to 1.
    per_unit = study.r0_by_group_on_host(np.ones(1)).max()
    r0 = forecast.summary().set_index("quantity").loc["R0", ["low", "mean", "high"]]
    np.testing.assert_allclose(r0.to_numpy(float) / per_unit, [0.61, 0.8, 0.99], atol=0.02)
    assert "400 draws from the priors" in forecast.verdict()[0]


@pytest.mark.parametrize(("transmission", "is_told"), [(0.01, True), (1, False)])
def test_the_brief_tells_when_there_is_no_infection_to_avert(transmission, is_told):
    forecast = forecast_of(hpvjax.load_study(FIXED, parameters={"TR": transmission}))
    assert ("dies out even without vaccination" in repr(forecast)) == is_told


@pytest.mark.parametrize("keys", [{"efficacy": 0}, {"entry": [{"sex": "female", "coverage": 0}]}])
def test_no_dose_averts_nothing(keys):
    forecast = forecast_of(hpvjax.load_study(FIXED), GIRLS | keys)
    falls = forecast.yearly.query("quantity == 'fall'")["mean"]
    cases = forecast.draws["incidence"].sel(programme="none").sum()
    assert len(falls) > YEARS and abs(falls).max() < 1e-7
    assert abs(forecast.draws["cases_averted"]).max() < 1e-9 * cases


def test_the_command_takes_a_study(tmp_path):
    done = run("vaccinate", FIXED, "--programme=girls", f"--years={YEARS}", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "No data were fitted" in done.stdout and not UNCERTAINTY.search(done.stdout)
    folder = tmp_path / "runs" / "small-fixed-forecast-girls"
    record = json.loads((folder / "run.json").read_text())
    assert record["draws"] == 1 and record["fitted"] is False
    ages = pd.read_csv(folder / "forecast.csv")["age"].unique().tolist()
    assert ages == [*(f"{age}-{age + 4}" for age in range(15, 45, 5)), "all"]
    assert not (folder / "cohorts.csv").exists()  # it needs a demography


def test_what_is_neither_a_fit_nor_a_study_is_refused(tmp_path):
    done = run("vaccinate", "hpv6-12", cwd=tmp_path)
    assert done.returncode == 2 and "no such run folder, study file or built-in" in done.stderr
    with pytest.raises(InputError, match="Found a str; expected a Fit"):
        hpvjax.vaccinate("hpv6")
    with pytest.raises(InputError, match="Found a Study; expected a Fit"):
        hpvjax.sensitivity(hpvjax.load_study(FIXED))


@pytest.mark.parametrize("partners", [1, 3, 20])
def test_at_the_least_uptake_of_yearly_rounds_the_reproduction_number_is_one(partners):
    # Rounds over many years reach nearly everyone, so the number is flat from a low uptake on.
    study = hpvjax.load_study(
        FIXED,
        model={"age_edges": [15, 20, 25, 30, 35, 40, 60]},
        parameters={"mean_partner_rate": partners, "age_rates": [0.01] * 5 + [1]},
    )

    def results(uptake):
        rounds = {"efficacy": 1, "round": [{"sex": "both", "ages": "15-39", "uptake": uptake}]}
        return forecast_of(study, rounds).summary().set_index("quantity")["mean"]

    least = results(0.5)["least_coverage"]
    assert results(least)["reproduction_number"] == pytest.approx(1, abs=1e-4)
