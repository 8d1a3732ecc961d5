"""Forecasts that count each year's own people."""

import json

import numpy as np
import pytest

import hpvjax
from hpvjax.report.forecast_page import forecast_page
from hpvjax.study.scenarios import Horizon, choose_scenarios
from tests.support import TYPED, typed_study

TOTALS = json.loads((TYPED / "expected.json").read_text())["totals_to_2040"]


@pytest.mark.slow
def test_cases_deaths_and_doses_match_the_reference(tmp_path):
    study = typed_study(tmp_path)
    forecast = hpvjax.vaccinate(study, until=2040, rtol=1e-6, progress=False)
    found = forecast.summary().query("programme == 'current' and type == 'all'")
    found = found.set_index("quantity")["mean"]
    without, under = TOTALS["none"], TOTALS["current"]
    assert found["cases_averted"] == pytest.approx(without["cancer"] - under["cancer"], 1e-4)
    assert found["deaths_averted"] == pytest.approx(without["deaths"] - under["deaths"], 1e-4)
    assert found["vaccinated"] == pytest.approx(under["vaccinated"], 1e-4)
    assert found["doses"] == pytest.approx(under["doses"], 1e-4)

    # The crude rate is that of each year's people, so it gives the reference's cases too.
    crude = forecast.table.query(
        "programme == 'none' and type == 'all' and measure == 'cancer' and sex == 'both' "
        "and age == 'all' and year >= 2008"
    )
    people = study.people.by_year(study.structure, crude["year"].to_numpy()).sum(axis=(1, 2))
    assert crude["mean"] @ people / 1e5 == pytest.approx(without["cancer"], 1e-6)
    assert (np.diff(crude["mean"]) > 0).all()  # as the people age
    assert "Effort and effect" in forecast_page(forecast).sections


def test_without_a_programme_current_is_none_and_a_past_start_is_warned_of():
    study = hpvjax.load_study("india")
    values = study.draw_from_prior(np.random.default_rng(0), 1)
    with pytest.warns(hpvjax.HpvjaxWarning, match="girls would start in 2021, a year that has"):
        scenarios = choose_scenarios(study, ["current", "girls"], Horizon(start=2021), values)
    assert [scenario.name for scenario in scenarios] == ["none", "girls"]
    assert (scenarios.clock.first_year, scenarios.clock.end) == (2021, 2100)
