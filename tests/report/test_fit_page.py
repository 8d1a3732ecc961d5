"""A fit's page, on invented draws in which every view of the people has a value of its own."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpvjax
from hpvjax.inference.fit import SUMMARY_COLUMNS, Fit
from hpvjax.inference.forward import kept_times, labelled_rates
from hpvjax.report.fit_figures import drawn_series
from hpvjax.report.fit_page import fit_page
from hpvjax.report.fit_shares import shares_of_headline

REFERENCE = Path(__file__).parents[1] / "reference"
DRAWS = 20
LEVELS = {
    "all": 20, "hpv16": 12, "hpv18": 3, "three": 4, "hpv16, vaccinated": 1.25,
    "hpv16, unvaccinated": 7, "all, hiv": 50,
}  # fmt: skip
MORE_ROWS = [
    {"age": "18-27", "year": "2013-2014", "among": "unvaccinated"},
    {"age": "18-27", "year": "2016", "among": "unvaccinated"},
    {"age": "18-27", "year": "2016", "among": "vaccinated"},
    {"age": "30-39", "year": "2005"},
    {"age": "all", "year": "2016", "born": "1995-1997"},
]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page") / "study"
    shutil.copytree(REFERENCE / "cohorts", folder)
    row = {"measure": "prevalence", "type": "16", "sex": "female", "unit": "%", "value": 5}
    more = pd.DataFrame([row | {"lower": 4, "upper": 6} | own for own in MORE_ROWS])
    pd.concat([pd.read_csv(folder / "rows.csv", dtype=str), more]).to_csv(
        folder / "rows.csv", index=False
    )
    return invented_fit(folder)


def invented_fit(folder):
    file = folder / "study.toml"
    text = file.read_text().replace("TRm = 0.6", 'TRm = "uniform(0, 1)"')
    file.write_text(text.replace("TRf = 0.8", 'TRf = "uniform(0, 1)"'))
    study = replace(hpvjax.load_study(file), warnings=("A <b>stored</b> warning.",))

    rng = np.random.default_rng(0)
    times = kept_times(study)
    shape = len(times), len(study.views), len(study.measures), 2, study.structure.followed.ages
    rates = labelled_rates(study, np.ones((DRAWS, *shape)), "sample", times)
    rates *= xr.DataArray([LEVELS.get(view.name, 10) for view in study.views], dims="type")
    model = 100.0 + np.arange(len(study.data))
    observed = study.data["value"].to_numpy()
    evenly = np.linspace(0, 1, DRAWS)[None]
    groups = {
        "posterior": {
            "TRm": (("chain", "draw"), evenly),
            "TRf": (("chain", "draw"), evenly[:, ::-1]),
        },
        "summary": {x: ("parameter", np.ones(2)) for x in SUMMARY_COLUMNS}
        | {"parameter": study.labels},
        "fitted": dict.fromkeys(("model", "model_low", "model_high"), ("row", model)),
        "observed_data": {"value": ("row", observed)},
        "posterior_predictive": {
            "value": (("draw", "row"), rng.normal(observed, 1, (DRAWS, len(model))))
        },
        "derived": {
            "rate": rates,
            "R0": (("sample", "group"), rng.uniform(1, 2, (DRAWS, len(study.types)))),
            "group": [group.name for group in study.types],
        },
    }
    run = {
        "sampler": "external",
        "seed": 0,
        "chains": 1,
        "iterations": DRAWS,
        "warmup": 0,
        "thin": 1,
    }
    tree = xr.DataTree.from_dict({name: xr.Dataset(x) for name, x in groups.items()})
    return Fit(study, tree, run | {"goal": {"ess": 1}})


@pytest.fixture(scope="module")
def plots(fit):
    return {plot.name: plot for plot in fit_page(fit).plots}


def points_of(panel, label):
    (points,) = [shape.points for shape in panel.shapes if shape.label == label]
    return points


@pytest.mark.parametrize("among", ["vaccinated", "unvaccinated"])
def test_a_row_of_some_people_lies_on_their_own_series(plots, among):
    (panel,) = [x for x in plots["series"].chart.panels if f"HPV-16, {among}" in x.title]
    assert dict(points_of(panel, "Model"))[2013] == pytest.approx(LEVELS[f"hpv16, {among}"])


def test_no_row_of_some_people_lies_on_a_curve_of_everyone(plots):
    (panel,) = [x for name in plots if name.endswith("-of-hpv16") for x in plots[name].chart.panels]
    marks = [x.points[:, 1] for x in panel.shapes if x.kind in ("dots", "squares")]
    assert sorted(np.concatenate(marks)) == [5, 9]
    np.testing.assert_allclose(points_of(panel, "Model")[:, 1], LEVELS["hpv16"])


def test_a_single_point_gets_no_panel_and_every_row_is_shown_once(fit, plots):
    def marks(panel):
        own = [
            x for x in panel.shapes if x.kind in ("dots", "squares") and "Model, " not in x.label
        ]
        return sum(len(shape.points) for shape in own)

    names = [x for x in plots if x.startswith(("fit", "series", "other-rows"))]
    panels = [panel for name in names for panel in plots[name].chart.panels]
    assert all(marks(panel) > 1 for panel in panels if not panel.rows)
    assert sum(map(marks, panels)) == len(fit.study.data)


def test_a_birth_cohort_is_listed_beside_its_own_value(fit, plots):
    panel = plots["other-rows"].chart.panels[0]
    assert "born 1995-1997" in panel.rows[-1]
    assert points_of(panel, "Model, 95% interval")[-1, 0] == fit.table()["model"].iloc[-1]


def test_each_groups_share_is_of_all_types_or_else_that_of_its_own_row(fit):
    of_its_row = fit.table().query("unit == '% of all types'")["model"].item()
    np.testing.assert_allclose(shares_of_headline(fit)["mean"], [of_its_row, 15, 20])


def test_a_stratums_share_of_cases_is_its_people_times_its_rate(tmp_path):
    fit = invented_fit(shutil.copytree(REFERENCE / "screened", tmp_path / "study"))
    study = fit.study
    page = fit_page(fit)
    sentence, plot = page.sections["In the stratum, and outside it"]
    with_hiv, everyone = (
        study.people.aged(study.structure, np.array([2035]), 10, 100, among)[0, 1]
        for among in ("hiv", "")
    )
    assert f"In 2035, people with hiv have {50 * with_hiv / (20 * everyone):.0%} of" in sentence
    levels = [np.nanmax(points_of(panel, "Model")[:, 1]) for panel in plot.chart.panels]
    assert levels == pytest.approx([50, 10])

    (history,) = [x.chart for x in page.plots if x.name == "history"]
    assert sum(x.label == "Only by treatment" for x in history.panels[0].shapes) == 2
    html = hpvjax.write_report(fit, tmp_path).read_text("utf-8")
    assert "dna, then via" in html and "table imposes the share of people" in html


def test_the_page_has_stored_warnings_standards_and_meanings(fit, tmp_path):
    page = hpvjax.write_report(fit, tmp_path).read_text("utf-8")
    assert "<li>A &lt;b&gt;stored&lt;/b&gt; warning.</li>" in page
    assert ">Segi standard</td>" in page
    assert "probability of acquiring infection in a partnership (TRm, TRf)" in page
    assert (tmp_path / "figures" / "series.svg").read_text("utf-8") in page


def test_a_single_fall_has_its_course_drawn_in_forecasts_and_hindcasts_but_not_in_a_fit():
    study = hpvjax.load_study("australia")
    assert len(drawn_series(study)) == 5 and drawn_series(study, least_rows=2).empty
