"""Costs and health: against the reference, by hand, in a browser, and with bad input."""

import html
import json
import re
import shutil
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.economics.ledger import at_discount, years_left_at_points
from hpvjax.storage.run_folder import study_files
from hpvjax.study.files.writing import fingerprint
from tests.support import DATED_HORIZON, DECLARED, TYPED, run, small_dated_study, typed_study

EXPECTED = json.loads((TYPED / "expected.json").read_text())
ECONOMICS = tomllib.loads((TYPED / "economics.toml").read_text())
WARTS = {
    "currency": "</script><b>£",
    "first_year": 2020,
    "threshold": 30_000,
    "price": 20,
    "delivery": "gamma(4, 1)",
    "outcomes": {"incidence": {"cost": 150, "health_lost": "beta(2, 98)"}},
}
BOYS = {
    "name": "boys",
    "adds": True,
    "entry": [{"sex": "male", "coverage": 0.6, "first_year": 2020}],
}
SAME = BOYS | {"name": "same</script>"}
USELESS = {
    "name": "useless",
    "adds": True,
    "entry": [{"sex": "male", "coverage": 0, "first_year": 2020}],
    "cost": [{"sex": "female", "ages": "15-24", "per_person": 2, "last_year": 2021}],
}
pytestmark = pytest.mark.filterwarnings("ignore:Costs and health are counted only")


def priced(programmes, economics=WARTS):
    return hpvjax.vaccinate(
        small_dated_study(),
        programmes,
        until=DATED_HORIZON,
        draws=50,
        economics=economics,
        progress=False,
    )


@pytest.fixture(scope="module")
def forecast():
    return priced([BOYS, SAME, USELESS])


def means(appraisal):
    return appraisal.table.set_index(["programme", "quantity"])["mean"]


def test_years_left_match_the_reference_at_any_discount(tmp_path):
    study = typed_study(tmp_path)
    year = np.array([2025])
    at_points = years_left_at_points(study, year)
    wanted = EXPECTED["discounted_years_left_in_2025"]
    np.testing.assert_allclose(at_discount(at_points, 0.03)[0], wanted, rtol=1e-5)
    for discount in (0, 0.01, 0.07, 0.2):
        exact = study.people.demography.years_left(year, study.structure.midpoints, discount)
        np.testing.assert_allclose(at_discount(at_points, discount), exact, rtol=1e-5)


@pytest.mark.slow
def test_totals_match_the_reference(tmp_path):
    study = typed_study(tmp_path, economics=str(TYPED / "economics.toml"))
    found = means(hpvjax.vaccinate(study, until=2040, rtol=1e-6, progress=False).appraisal)
    for name, totals in EXPECTED["totals_to_2040"].items():
        assert found[name].to_dict() == pytest.approx(totals, rel=1e-4)


def test_costs_are_measured_from_stopping_and_equal_programmes_are_equal(forecast):
    frontier = forecast.appraisal.frontier.set_index("programme")
    assert frontier.index.tolist() == ["stop", "current", "boys", SAME["name"], "useless"]
    assert frontier.loc["stop", ["cost", "health_gained"]].tolist() == [0, 0]
    assert means(forecast.appraisal)["stop", "doses"] == 0
    pd.testing.assert_series_equal(
        *(frontier.loc[x["name"]] for x in (BOYS, SAME)), check_names=False
    )
    gap = frontier.loc["useless", ["cost", "health_gained"]] - frontier.loc["current"]
    women = forecast.study.population.aged(15, 25)[1].sum()
    assert gap["cost"] == pytest.approx(2 * women * (1 + 1 / 1.03)) and gap["health_gained"] == 0
    assert frontier.loc["useless", "status"] == "dominated"
    chances = forecast.appraisal.acceptability.groupby("threshold")["probability"].sum()
    np.testing.assert_allclose(chances, 1)


def test_the_past_is_no_comparator(forecast):
    with pytest.raises(InputError, match=r"the past cannot be chosen. Give 'stop'"):
        hpvjax.appraise(forecast, WARTS, against="none")


def test_without_a_discount_the_totals_are_those_of_the_forecast(forecast):
    fixed = {
        "discount": 0,
        "delivery": 4,
        "outcomes": {"incidence": {"cost": 150, "health_lost": 2}},
    }
    found = means(hpvjax.appraise(forecast, WARTS | fixed))["boys"]
    everyone = "programme == 'boys' and sex == 'both' and age == 'all' and year >= 2020"
    cases = 10 * forecast.table.query(f"{everyone} and measure == 'incidence'")["mean"].sum()
    people = forecast.yearly.query(f"{everyone} and quantity == 'vaccinated'")["mean"].sum()
    wanted = {"vaccinated": people, "doses": people, "incidence": cases, "health_lost": 2 * cases}
    assert found.to_dict() == pytest.approx(wanted | {"cost": 24 * people + 150 * cases})


def test_appraising_again_equals_forecasting_again(forecast):
    later = WARTS | {"first_year": 2015, "discount": {"cost": 0.05, "health": "1.5%"}}
    wanted = priced([BOYS, SAME, USELESS], later).appraisal.table
    pd.testing.assert_frame_equal(hpvjax.appraise(forecast, later).table, wanted)


@pytest.mark.release
def test_at_its_threshold_price_a_programme_only_equals_the_current_one(forecast):
    price = forecast.appraisal.frontier.set_index("programme").loc["boys", "threshold_price"]
    frontier = priced([BOYS | {"price": price}]).appraisal.frontier.set_index("programme")
    benefit = WARTS["threshold"] * frontier["health_gained"] - frontier["cost"]
    assert benefit["boys"] == pytest.approx(benefit["current"], rel=1e-8)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_follows_the_readers_threshold_and_price(forecast, tmp_path):
    def in_browser(page):
        (tmp_path / "page.html").write_text(page, "utf-8")
        flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}"]
        command = ["chromium", *flags, "--dump-dom", (tmp_path / "page.html").as_uri()]
        shown = subprocess.run(
            command, capture_output=True, check=True, timeout=120
        ).stdout.decode()
        rows = [json.loads(html.unescape(x)) for x in re.findall('data-values="(.*?)"', shown)]
        verdict = re.search('id="prices-verdict".*?>(.*?)</p>', shown, re.S)[1]
        assert 'id="prices" hidden' not in shown
        return pd.DataFrame(rows), html.unescape(verdict)

    def assert_agrees(shown, appraisal):
        rows, verdict = shown
        frontier = appraisal.frontier
        wanted = frontier[["cost", "health_gained", "icer", "threshold_price"]]
        np.testing.assert_allclose(
            rows[["cost", "health", "icer", "price"]].astype(float), wanted, 1e-5
        )
        assert rows["status"].tolist() == frontier["status"].tolist()
        at_threshold = appraisal.acceptability.query(
            f"threshold == {appraisal.economics.threshold}"
        )
        np.testing.assert_allclose(rows["wins"], at_threshold["probability"])
        assert verdict.split(". ")[0].rstrip(".") == appraisal.findings()[0].split(". ")[0].rstrip(
            "."
        )

    against = hpvjax.appraise(forecast, WARTS, against="boys")
    assert_agrees(
        in_browser(hpvjax.write_report(against, tmp_path / "b").read_text("utf-8")), against
    )
    page = hpvjax.write_report(forecast.appraisal, tmp_path).read_text("utf-8")
    assert_agrees(in_browser(page), forecast.appraisal)
    # The page's policy allows no script but its own, so the reader's hand needs that taken out.
    hand = """<script>
    for (const [id, value] of [["threshold", 900], ["price-0", 3]]) {
      const box = document.getElementById(id);
      box.value = value;
      box.dispatchEvent(new Event("input"));
    }</script>"""
    moved = re.sub('<meta http-equiv="Content-Security-Policy".*', "", page) + hand
    assert_agrees(
        in_browser(moved), hpvjax.appraise(forecast, WARTS | {"threshold": 900, "price": 3})
    )


@pytest.mark.release
def test_the_command_prices_warts_in_counted_years(australia, tmp_path):
    australia.save(tmp_path / "run")
    (tmp_path / "costs.toml").write_text(
        "price = 9\n[outcomes]\nincidence = { health_lost = 0.02 }"
    )
    flags = "--programme girls --economics costs.toml --years 80 --draws 16 --out out"
    done = run("vaccinate", "run", *flags.split(), cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.startswith("No threshold is given"), done.stderr
    headers = {
        "economics": "programme,quantity,mean,low,high,unit",
        "frontier": "programme,cost,health_gained,icer,status,threshold_price",
        "acceptability": "threshold,programme,probability,best,evpi",
        "pairs": "programme,against,cost,health_gained,icer,probability",
        "information": "unknown,evppi",
        "summary": "result,girls",
    }
    for name, header in headers.items():
        assert (tmp_path / "out" / f"{name}.csv").read_text().splitlines()[0] == header
    assert pd.read_csv(tmp_path / "out" / "frontier.csv")["programme"].tolist() == ["none", "girls"]


def test_a_stored_study_keeps_its_economics_and_they_change_no_fit(tmp_path):
    study = hpvjax.load_study("india")
    for name, content in study_files(study).items():
        (tmp_path / name).write_text(content, "utf-8")
    assert hpvjax.load_study(tmp_path).economics == study.economics
    without = hpvjax.load_study("india", economics="none")
    assert without.economics is None and fingerprint(without) == fingerprint(study)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcomes": {"incidense": {}}}, "Did you mean 'incidence'"),
        ({"discount": 3}, "so 0.03 for 3%"),
        ({"price": -1}, "price: found -1"),
        ({"price": "normal(5, 1)"}, "reaches below 0"),
        ({"price": None}, "current gives doses that have no price"),
        ({"outcomes": {"incidence": {"fatal": True}}}, "need death rates"),
        ({"outcomes": {"carriage": {"fatal": True}}}, "is a share"),
        ({"first_year": 2041}, "from 2007 to 2040"),
        ({"treshold": 1}, "Did you mean 'threshold'"),
    ],
)
def test_a_mistake_is_refused_before_any_solve(changes, message, monkeypatch):
    monkeypatch.setattr("hpvjax.forecast.forecast.summarise", None)
    with pytest.raises(InputError, match=message):
        priced([BOYS], WARTS | changes)


def test_a_short_horizon_is_warned_of(forecast):
    with pytest.warns(HpvjaxWarning, match="100 years is usual"):
        hpvjax.appraise(forecast, WARTS)


def test_each_draws_unknowns_are_kept_by_name(forecast):
    stated = ["delivery of a dose ~ gamma(4, 1)", "health lost to incidence ~ beta(2, 98)"]
    assert list(forecast.unknowns) == [*forecast.study.labels, *stated]
    boys = forecast.appraisal.choices["boys"]
    spent = (20 + forecast.unknowns[stated[0]]) * boys.doses[20]
    cases = boys.totals()["health_lost"] / forecast.unknowns[stated[1]]
    np.testing.assert_allclose(boys.cost, spent + 150 * cases)


@pytest.mark.slow
def test_the_verdict_names_a_price_that_two_vaccines_share_and_a_rate_that_ageing_moves():
    types = {"hpv16": {"members": [16]}}
    study = hpvjax.load_study(DECLARED.parent / "small-fixed.toml", country="India", types=types)
    entry = [{"sex": "female", "coverage": 0.5}]
    two, nine = ({"name": x, "vaccine": x, "entry": entry} for x in ("bivalent", "nonavalent"))

    def verdict(*programmes):
        economics = {"price": 3, "outcomes": WARTS["outcomes"]}
        return repr(hpvjax.vaccinate(study, programmes, until=2060, economics=economics))

    with pytest.warns(HpvjaxWarning, match="not ranked"):
        assert "best choice" not in verdict(two, nine)
    with_own_price = verdict(two, nine | {"price": 9})
    assert "best choice" in with_own_price
    assert "With no vaccination, it would go to" in with_own_price
