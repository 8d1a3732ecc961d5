"""One course serves every forecast: accurate, differentiable, and for any population."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.forecast.ages import ReportedRows
from hpvjax.inference.bands import Tails
from hpvjax.inference.fit import BAND
from hpvjax.model.clock import Clock
from hpvjax.runtime.tracing import canonical_text, partition
from hpvjax.solvers.solver import Solver
from hpvjax.study.scenario import Scenario
from tests.runtime.programs import forecast_programs
from tests.support import DATED_HORIZON, DECLARED, small_dated_study

STUDY = small_dated_study()
CURRENT = Scenario.of("current", STUDY.programme)
CLOCK = Clock.calendar(2007, 2014)
MANY = 100  # draws, which is enough to be solved in float32
CENTRE = np.array([prior.centre for _, prior in STUDY.columns])


@pytest.mark.release
def test_totals_have_the_gradient_of_their_differences():
    timeline = CURRENT.timeline(STUDY.declaration, CLOCK)

    def totals(values):
        course = STUDY.parameter_map.course(values, Solver(rtol=1e-9), has_years=True)
        means, _ = course.years(timeline, CURRENT.vaccination(STUDY.parameter_map, values))
        return means.sum()

    steps = 1e-5 * np.diag(CENTRE)
    at = CENTRE + np.vstack([0 * CENTRE, steps, -steps])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(totals)))(at)
    up, down = np.split(values[1:], 2)
    assert gradients[0, STUDY.labels.index("uptake")] != 0
    np.testing.assert_allclose(gradients[0], (up - down) / (2e-5 * CENTRE), rtol=1e-4, atol=1e-6)


def _catch_up(coverage):
    campaign = {"sex": "female", "ages": "20-24", "coverage": coverage, "year": DATED_HORIZON - 5}
    small = {"name": "small", "adds": True, "campaign": [campaign]}
    return hpvjax.vaccinate(STUDY, small, until=DATED_HORIZON, draws=MANY, progress=False)


def _averted(forecast):
    gaps = forecast.differences
    overall = gaps.query("quantity == 'cases_averted' and sex == 'both' and age == 'all'")
    return overall.set_index(["programme", "against"])[["mean", "low", "high"]]


@pytest.mark.slow
def test_a_small_catch_up_keeps_its_digits_in_float32(monkeypatch):
    forecast = _catch_up(0.01)
    assert not forecast.notes
    single = _averted(forecast)
    monkeypatch.setattr("hpvjax.forecast.forecast.FEWEST_DRAWS_IN_FLOAT32", MANY + 1)
    double = _averted(_catch_up(0.01))
    gain = double.loc["small", "current"]
    assert 0 < gain["mean"] < 2e-3 * double.loc["current", "none"]["mean"]
    assert (single.loc["small", "current"] != gain).all()
    np.testing.assert_allclose(single.loc["small", "current"], gain, rtol=1e-3)


@pytest.mark.slow
def test_a_difference_near_rounding_keeps_its_digits():
    tiny, larger = map(_catch_up, (1e-5, 1e-4))
    gains = [_averted(x).loc["small", "current"]["mean"] for x in (tiny, larger)]
    assert not tiny.notes and gains[0] == pytest.approx(gains[1] / 10, rel=1e-3)


@pytest.mark.slow
def test_programmes_that_differ_by_a_ten_thousandth_of_cases_get_that_to_two_figures():
    def gap(**options):
        girls = {"sex": "female", "first_year": 2010}
        pair = [
            {"name": name, "adds": True, "entry": [girls | {"coverage": coverage}]}
            for name, coverage in (("a", 0.5), ("b", 0.50015))
        ]
        forecast = hpvjax.vaccinate(STUDY, pair, until=DATED_HORIZON, draws=MANY, **options)
        cases = forecast.draws["incidence"].sel(programme="a").sum("year").mean().item()
        return _averted(forecast).loc["b", "a"], cases, forecast.notes

    usual, cases, notes = gap()
    assert 0.5e-4 < usual["mean"] / cases < 1.5e-4 and not notes
    np.testing.assert_allclose(usual, gap(rtol=1e-8)[0], rtol=5e-3)


@pytest.mark.slow
def test_an_effect_that_rounding_would_swamp_is_solved_in_float64():
    def averted(coverage):
        girls = {"efficacy": 0.9, "entry": [{"sex": "female", "coverage": coverage}]}
        forecast = hpvjax.vaccinate(hpvjax.load_study("hpv6"), girls, draws=MANY, progress=False)
        return forecast.summary().set_index("quantity").loc["cases_averted", "mean"]

    assert averted(1e-5) == pytest.approx(averted(1e-4) / 10, rel=1e-3)


@pytest.mark.slow
def test_nothing_is_averted_before_the_first_dose():
    girls = {"sex": "female", "coverage": "uptake", "first_year": 2012}
    boys = {"sex": "male", "coverage": 0.5, "first_year": 2007}
    study = small_dated_study(programme={"efficacy": "efficacy", "entry": [girls]})
    early = {"name": "early", "adds": True, "efficacy": 0.9, "entry": [boys]}
    yearly = hpvjax.vaccinate(study, early, until=DATED_HORIZON, draws=MANY, progress=False).yearly
    rows = yearly.query("programme == 'current' and quantity != 'vaccinated' and age == 'all'")
    assert (rows.query("year < 2012")[["mean", "low", "high"]] == 0).all(axis=None)
    assert (rows.query("year == 2012 and sex == 'female'")["mean"] > 0).all()


@pytest.mark.parametrize("count", [1, 2, 39, 41, 1000])
def test_tails_give_the_exact_interval_from_chunks(count):
    draws = np.random.default_rng(0).normal(size=(3, count))
    draws[1, : count // 100] = np.inf
    draws[2, : 1 + count // 10] = np.inf
    tails = Tails(count)
    for first in range(0, count, 16):
        tails.add(draws[:, first : first + 16])
    mean, low, high = tails.band()
    wanted = np.quantile(draws, [0.025, 0.975], axis=1, method="inverted_cdf")
    np.testing.assert_array_equal([low, high], np.where(np.isinf(wanted), np.nan, wanted))
    np.testing.assert_allclose(mean, [draws[0].mean(), draws[1, count // 100 :].mean(), np.nan])


def test_tails_tell_apart_rows_that_repeat_in_only_some_chunks():
    draws = np.tile(np.random.default_rng(0).normal(size=(2, 48)), (5, 1, 1))
    draws[2:, 0, :16] += 9
    draws[3:, 1, 16:32] -= 9
    tails = Tails(48)
    for chunk in np.split(draws, 3, axis=-1):
        tails.add(chunk)
    mean, *ends = tails.band()
    np.testing.assert_array_equal(ends, np.quantile(draws, BAND, axis=-1, method="inverted_cdf"))
    np.testing.assert_allclose(mean, draws.mean(axis=-1))


def test_results_do_not_depend_on_the_size_of_a_chunk_and_can_be_pickled(monkeypatch):
    def forecast():
        return hpvjax.vaccinate(STUDY, until=DATED_HORIZON, draws=MANY - 1, progress=False)

    whole = forecast()
    monkeypatch.setattr("hpvjax.forecast.summaries._MOST_BYTES_IN_A_CHUNK", 1)
    in_chunks = pickle.loads(pickle.dumps(forecast()))
    for name in ("table", "impact", "yearly", "differences", "series", "budget"):
        pd.testing.assert_frame_equal(getattr(in_chunks, name), getattr(whole, name), rtol=1e-10)


@pytest.mark.parametrize("ageing", ["cohorts", "groups"])
def test_five_year_bands_cover_every_age_and_add_up(ageing):
    model = {"age_edges": [9, 10, 30, 32, 34, 35, 85, 100], "ageing": ageing}
    study = hpvjax.load_study(
        DECLARED.parent / "small-fixed.toml", model=model, parameters={"age_rates": 1}
    )
    rows = ReportedRows(study, np.zeros(1))
    people = pd.Series(rows.people[0], rows.labels["age"])[
        (rows.labels["sex"] == "both").to_numpy()
    ]
    last = ["85-99"] if ageing == "groups" else ["85-89", "90-94", "95-99"]
    assert people.index[-len(last) - 1 :].tolist() == [*last, "all"]
    assert people.drop("all").sum() == pytest.approx(people["all"])
    assert people[["30-34", "all"]].tolist() == pytest.approx([5e4 / 91, 1e4])
    np.testing.assert_allclose(rows.means(()).sum(axis=(2, 3)), 1)


def test_another_population_takes_the_same_program():
    def traced(**model):
        study = hpvjax.load_study("hpv6", model=model)
        parts = partition(study.parameter_map)
        return jax.tree.leaves(parts.arrays), canonical_text(parts.static)

    usual_arrays, usual_program = traced()
    arrays, program = traced(population=range(9, 0, -1), population_size=1e6)
    assert program == usual_program
    assert [x.shape for x in arrays] == [x.shape for x in usual_arrays]
    assert any((x != y).any() for x, y in zip(arrays, usual_arrays, strict=True))


def test_other_ages_years_horizons_and_vaccines_take_the_same_programs():
    india = hpvjax.load_study("india")

    def programs(programme, until):
        found = forecast_programs(india, programme, until=until)
        return {canonical_text(x.description(x.arguments(y, tuple(z)))) for x, y, *z in found}

    entry = {"sex": "female", "age": 9, "coverage": 0.9, "first_year": 2027}
    catch_up = {"sex": "female", "ages": "13-20", "coverage": 0.5, "year": 2031}
    later = {"entry": [entry | {"age": 12, "first_year": 2030}], "campaign": [catch_up]}
    usual = programs({"vaccine": "bivalent", "entry": [entry]}, 2100)
    assert len(usual) == 2  # the start, and the years
    assert programs({"vaccine": "nonavalent", **later}, 2130) == usual


def test_groups_that_cut_across_five_year_bands_are_given_beside_them():
    model = {"age_edges": [15, 30, 36, 45], "ageing": "groups"}
    study = hpvjax.load_study(DECLARED.parent / "small-fixed.toml", model=model)
    ages = ReportedRows(study, np.zeros(1)).labels["age"].unique().tolist()
    assert ages == ["15-29", "30-35", "36-44", "35-39", "all"]
