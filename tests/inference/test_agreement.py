import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import chi2

import hpvjax
from hpvjax.inference.agreement import p_value, rows_in_words
from hpvjax.report.fit_page import fit_page
from tests.support import FAULTS

REGISTRY = FAULTS / "registry_counts" / "study.toml"


def test_the_check_is_chi_squared_for_independent_normal_rows():
    scale, observed = np.array([1, 10, 0.1]), np.array([1.0, -2.0, 1.5])
    simulated = np.random.default_rng(0).normal(0, scale, (4, 50_000, 3))
    groups = xr.DataTree.from_dict(
        {
            "observed_data": xr.Dataset({"value": ("row", observed * scale)}),
            "posterior_predictive": xr.Dataset({"value": (("chain", "draw", "row"), simulated)}),
        }
    )
    assert p_value(groups) == pytest.approx(chi2.sf(np.sum(observed**2), 3), rel=0.05)


def test_the_verdict_counts_the_rows_without_an_interval():
    study = hpvjax.load_study("australia")
    model = study.data["value"].to_numpy().copy()
    model[22:] = [80, 72, 60, 50, 70]  # against falls of 92.6, 72.6, 81.8, 51.1 and 61
    model[0] = study.data["upper"][0] + 0.1  # a miss, although its band holds the observation
    bands = {"model": model, "model_low": model - 5, "model_high": model + 5}
    fitted = xr.Dataset({name: ("row", x) for name, x in bands.items()})
    fit = hpvjax.Fit(study, xr.DataTree.from_dict({"fitted": fitted}), {})

    inside = fit.table()["inside"].to_numpy()
    assert np.flatnonzero(~inside).tolist() == [0, 22, 24, 26]
    said = rows_in_words(study, inside)
    assert "23 of 27 rows" in said and "21 of the 22" in said and "2 of the 5" in said
    assert said.count("fall from") == 3 and "male 15-20, fall from 2007 to 2011" in said
    falls = replace(study, data=study.data[22:].reset_index(drop=True))
    assert "2 of 5 rows" in rows_in_words(falls, inside[22:])


def test_counts_get_their_exact_intervals():
    rows = pd.DataFrame(
        {
            "measure": ["incidence", "seroprevalence"],
            "sex": "male",
            "age": "15-59",
            "value": [10, 0],
            "unit": ["per 1000", "%"],
            "cases": [10, None],
            "person_years": [1000, None],
            "tested": [None, 100],
        }
    )
    study = hpvjax.load_study("hpv6", data=rows, likelihood="intervals")
    # Garwood's limits for 10 cases, and 1 - 0.025 ** (1 / 100) for none of 100.
    np.testing.assert_allclose(
        study.build_likelihood().bounds(), [[4.7954, 0], [18.3904, 3.6217]], atol=1e-4
    )


@pytest.mark.slow
def test_a_model_that_misses_a_registry_says_so_everywhere():
    fit = hpvjax.calibrate(hpvjax.load_study(REGISTRY), chains=16, iterations=1500, progress=False)
    assert fit.misses_data and not fit.table()["inside"][0] and not fit_page(fit).sound
    said = fit.verdict()[2]
    assert all(
        x in said
        for x in ("misses the data", "male 15-19", "too narrow", "discrepancy", "Pressing")
    )
    assert said in repr(hpvjax.vaccinate(fit, years=2, draws=20, progress=False))


@pytest.mark.slow
def test_a_survey_of_zeros_gets_plain_words():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = hpvjax.load_study(FAULTS / "zero_survey" / "study.toml")
        fit = hpvjax.calibrate(study, chains=16, iterations=1000, progress=False)
    assert not any(re.search(r"\d{3}\.\d%", str(warning.message)) for warning in caught)
    assert fit.run["kvaerno_check"]["largest_relative_error"] <= 1

    forecast = hpvjax.vaccinate(fit, ["girls", "paper"], years=2, draws=20, progress=False)
    falls = forecast.differences.query("quantity == 'fall'")
    assert falls["mean"].isna().all() and falls["probability_above_zero"].isna().all()
