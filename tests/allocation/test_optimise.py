"""The best use of doses, against forecasts of the same rounds."""

import itertools

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.allocation.cases import Cases
from hpvjax.allocation.further_rounds import further_rounds
from hpvjax.allocation.spending import Spending
from hpvjax.forecast.basis import ForecastOptions, Inputs, check_forecast
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.loading import with_parameters
from hpvjax.study.unknowns import UnknownDraws
from tests.support import DATED_HORIZON, run, small_dated_study

FREE = small_dated_study()
STUDY = with_parameters(FREE, {name: prior.centre for name, prior in FREE.priors.items()})
OPTIONS = {"years": "2030", "ages": "19-20", "until": DATED_HORIZON, "progress": False}
DOSES = 100
AT_19 = {"sex": "female", "age": 19, "coverage": 0.6, "first_year": 2030}
ROUND = {"sex": "female", "ages": "19-21", "uptake": 0.2, "first_year": 2030}
ENTRY = {"name": "entry", "adds": True, "month": 7, "entry": [AT_19], "round": [ROUND]}


@pytest.fixture(scope="module", params=["cohorts", "groups"])
def optimum(request):
    return hpvjax.optimise(STUDY.ageing_by(request.param), doses=DOSES, **OPTIONS)


def against(base, programmes, study=STUDY):
    forecast = hpvjax.vaccinate(study, programmes, until=DATED_HORIZON, progress=False)
    gaps = forecast.differences.query(f"against == '{base}' and sex == 'both' and age == 'all'")
    return gaps.pivot(index="programme", columns="quantity", values="mean")


@pytest.mark.slow
def test_priorities_are_those_of_small_campaigns(optimum):
    rows = optimum.priorities
    campaigns = [
        {
            "name": str(row.Index),
            "adds": True,
            "month": 7,
            "campaign": [{"sex": row.sex, "ages": row.age, "coverage": 1e-3, "year": row.year}],
        }
        for row in rows.itertuples()
    ]
    gaps = against("current", campaigns, optimum.study)
    assert len(rows) >= 4 and (rows["note"] == "").all()
    ratios = gaps["vaccinated"] / gaps["cases_averted"]
    np.testing.assert_allclose(rows["vaccinated_per_case_averted"], ratios, rtol=0.01)


@pytest.mark.slow
def test_the_optimum_is_a_programme_that_keeps_its_limit_and_its_promise(optimum):
    found = against("current", [optimum.programme], optimum.study).loc["optimum"]
    table = optimum.table.set_index("plan")
    assert 0.999 * DOSES < found["vaccinated"] <= DOSES
    assert found["cases_averted"] == pytest.approx(table.loc["optimum", "cases_averted"], rel=1e-6)
    assert found["vaccinated"] == pytest.approx(table.loc["optimum", "doses"], rel=1e-9)
    assert table["cases_averted"].idxmax() == "optimum" and len(table) == 5
    assert all(hpvjax.plot(optimum, name).axes for name in ("priorities", "plan"))


@pytest.mark.slow
def test_no_plan_on_a_grid_does_better(optimum):
    rounds = optimum.rounds
    cases = Cases(rounds, None, Solver(), 1)
    draws = cases.start(Inputs(np.zeros((1, 0)), UnknownDraws.first(1)))
    spending = Spending(rounds, draws.vaccination.shares, 0.9)
    # One year's doses are linear in the efforts, so each split of the doses has its own.
    full = [spending.rollout(x[None]).vaccinated.sum() for x in np.eye(len(rounds.cells))]
    without = cases.totals(draws, np.zeros(rounds.shape))[0, 0]
    averted = []
    for parts in itertools.product(range(21), repeat=len(full)):
        effort = DOSES * np.array([parts]) / 20 / full
        if sum(parts) == 20 and effort.max() <= 1:
            vaccinated, uptake, _ = spending.rollout(effort)
            fewer = without - cases.totals(draws, uptake)[0, 0]
            averted.append(fewer * min(1, DOSES / vaccinated.sum()))
    assert len(averted) > 20 and max(averted) > 1.05 * min(averted)
    assert optimum.table["cases_averted"][0] > 0.998 * max(averted)


@pytest.mark.slow
def test_a_limit_that_reaches_nobody_is_refused():
    with pytest.raises(InputError, match="too few to share out"):
        hpvjax.optimise(STUDY, doses=1e-20, **OPTIONS)


@pytest.mark.slow
def test_a_round_that_meets_an_entry_reaches_those_whom_the_entry_missed():
    with pytest.warns(HpvjaxWarning, match="can use only"):
        found = hpvjax.optimise(STUDY, doses=1e9, programme=ENTRY, most=0.95, **OPTIONS)
    more = {"sex": "female", "ages": "19", "year": 2030, "coverage": 0.5005}
    # With the round, a campaign of 0.5 only equals the entry: 1 - 0.8 · 0.5 = 0.6.
    gaps = against("entry", [ENTRY, ENTRY | {"name": "more", "campaign": [more]}, found.programme])
    ratio = gaps["vaccinated"]["more"] / gaps["cases_averted"]["more"]
    at_19 = found.priorities["vaccinated_per_case_averted"][0]
    assert at_19 == pytest.approx(ratio, rel=0.01)
    assert found.programme["campaign"][0]["coverage"] > 0.5
    promised = found.table.loc[0, ["doses", "cases_averted"]].astype(float)
    np.testing.assert_allclose(gaps.loc["optimum", ["vaccinated", "cases_averted"]], promised, 1e-6)


def test_no_campaign_can_state_a_round_that_meets_an_estimated_entry():
    estimated = ENTRY | {"entry": [AT_19 | {"coverage": "uptake"}]}
    for study, share in ((FREE, np.nan), (STUDY, (4 / 14 - 0.2) / 0.8)):
        scenarios = check_forecast(study, [estimated], ForecastOptions())
        rounds = further_rounds(study, scenarios, range(2030, 2031), "19-20", "both", None)
        np.testing.assert_allclose(rounds.by_entry, [[share, 0, 0, 0]])


@pytest.mark.slow
def test_more_doses_than_can_be_used_fill_each_group_to_the_most(tmp_path):
    with pytest.warns(HpvjaxWarning, match="can use only"):
        found = hpvjax.optimise(STUDY, doses=1e9, most=0.5, **OPTIONS)
    by_sex = pd.DataFrame(found.programme["campaign"]).groupby("sex")["coverage"].max()
    assert by_sex["male"] == pytest.approx(0.5, abs=2e-6) and by_sex.get("female", 0) < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Costs and health are counted only")
def test_health_is_discounted_to_the_year_that_a_forecast_takes():
    economics = {"price": 1, "outcomes": {"incidence": {"health_lost": 1}}}
    options = OPTIONS | {"economics": economics}
    found = hpvjax.optimise(STUDY, doses=DOSES, **options)
    forecast = hpvjax.vaccinate(
        STUDY, found.programme, until=DATED_HORIZON, economics=economics, progress=False
    )
    health = forecast.appraisal.frontier.set_index("programme")["health_gained"]
    gained = health["optimum"] - health["current"]
    assert found.table["health_gained"][0] == pytest.approx(gained, rel=1e-4)
    assert "discounted to 2026" in repr(found) and found.years_used == forecast.years_used


@pytest.mark.release
def test_the_command_spends_a_budget_and_vaccinate_takes_its_programme(australia, tmp_path):
    australia.save(tmp_path / "run")
    (tmp_path / "costs.toml").write_text(
        "price = 9\n[outcomes]\nincidence = { health_lost = 0.02 }"
    )
    flags = "--budget 9000 --years 0-1 --programme girls --economics costs.toml --draws 16"
    done = run("optimise", "run", *flags.split(), "--until=80", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    header = (tmp_path / "run/optimum/priorities.csv").read_text().splitlines()[0]
    assert header == "sex,age,year,vaccinated_per_case_averted,low,high,note"
    programmes = ["girls", tmp_path / "run/optimum/programme.toml"]
    gaps = hpvjax.vaccinate(australia, programmes, draws=16, progress=False).differences
    people = gaps.query("quantity == 'vaccinated' and sex == 'both' and age == 'all'")["mean"]
    assert 999 < people.item() <= 1000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 100}, "needs the price of a dose"),
        ({"doses": 1, "budget": 1}, "one or the other"),
        ({"doses": -5}, "above 0"),
        ({"years": "2039-2045"}, "from 2007 to 2040"),
        ({"years": "2031-2027"}, "such as 2027-2031"),
        ({"years": [2027, 2029, 2031]}, "such as 2027-2031"),
        ({"most": 90}, "so 0.9 for 90%"),
        ({"ages": "70-80"}, "expected ages within"),
        ({"sex": "all of them"}, "female, male or both"),
    ],
)
def test_a_mistake_is_refused_before_any_solve(changes, message, monkeypatch):
    monkeypatch.setattr("hpvjax.allocation.optimise.Cases", None)
    with pytest.raises(InputError, match=message):
        hpvjax.optimise(STUDY, **OPTIONS | changes)


def test_draws_without_any_infection_are_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr("hpvjax.allocation.optimise.Cases", None)
    study = hpvjax.load_study("hpv6-11", parameters={"TRm": 0.001, "TRf": 0.001})
    with pytest.raises(InputError, match="R0 is below 1 in all 2 draws"):
        hpvjax.optimise(study, years="1-2", ages="15-19", doses=DOSES, draws=2, programme="girls")
