"""A forecast's brief and appendix, from a small study with a stratum, past doses and screening."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpvjax
from hpvjax.forecast.sensitivity import _outputs
from hpvjax.report.forecast_page import forecast_page
from hpvjax.study import numbers

STUDY = Path(__file__).with_name("study.toml")
FIRST_YEAR = 2040  # of the economics
ODD_NAME = "<b>girls</b> & $a_$"
PRICES = {"tests[dna]": 4, "treatments": 10}
ECONOMICS = {
    "first_year": FIRST_YEAR,
    "threshold": 1e6,
    "delivery": 1,
    "notes": "Costs are of 2020. The price is a stand-in. Weights are from a survey.",
    "price": 2,
    "outcomes": {
        "cancer": {"cost": "uniform(400, 600)", "health_lost": 0.3},
        "deaths": {"fatal": True},
        **{name: {"cost": cost} for name, cost in PRICES.items()},
    },
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(has passed|five years wide)")]


@pytest.fixture(scope="module")
def forecast():
    screen = {"pathway": "direct", "sex": "female", "among": "hiv", "ages": [30, 40], "ever": 1}
    screen |= {"coverage": 0.7, "first_year": FIRST_YEAR + 2}
    programme = {"name": ODD_NAME, "adds": True, "screen": [screen]}
    return hpvjax.vaccinate(
        hpvjax.load_study(STUDY),
        programme,
        until=FIRST_YEAR + 60,
        draws=32,
        economics=ECONOMICS,
        progress=False,
    )


@pytest.fixture(scope="module")
def folder(forecast, tmp_path_factory):
    return hpvjax.write_report(forecast, tmp_path_factory.mktemp("page")).parent


def test_the_brief_counts_cases_over_the_years_of_the_costs_and_against_the_comparator(forecast):
    table = forecast_page(forecast).blocks[0].set_index("Programme")
    assert list(table.index) == ["stop", "current", ODD_NAME]
    totals = forecast.appraisal.table.set_index(["quantity", "programme"])["mean"]
    for heading, quantity in (("Cases averted", "cancer"), ("Deaths averted", "deaths")):
        averted = totals[quantity, "current"] - totals[quantity, ODD_NAME]
        assert table.loc[ODD_NAME, heading].startswith(numbers.amount(averted))
        assert table.loc["current", heading] == "–" and table.loc["stop", heading][0] == "-"
    frontier = forecast.appraisal.frontier.set_index("programme")[["cost", "health_gained"]]
    cost, health = frontier.loc[ODD_NAME] - frontier.loc["current"]
    assert table.loc[ODD_NAME, "ICER against current"] == numbers.amount(cost / health)
    summary = forecast.overview().set_index("result")[ODD_NAME]
    assert summary["Deaths averted against current"] == table.loc[ODD_NAME, "Deaths averted"]


def test_the_budget_is_of_five_years_from_the_first_new_programme(forecast):
    table = forecast_page(forecast).blocks[0].set_index("Programme")
    budget = forecast.budget.query("among == 'all' and 2042 <= year <= 2046")
    counts = budget.groupby(["programme", "quantity"])["mean"].sum()
    for name in ("current", ODD_NAME):
        spent = sum(cost * counts[name, x] for x, cost in (PRICES | {"doses": 3}).items())
        shown = table.filter(like="Budget, 2042-2046").loc[name].item()
        assert shown.startswith(numbers.amount(spent))


def test_screening_and_the_stratum_have_the_figures_of_the_budget(forecast):
    page = forecast_page(forecast)
    budget = forecast.budget.set_index(["programme", "quantity", "among", "year"])["mean"]
    table = page.sections["Screening"][0].set_index("Programme")
    for heading, name in (("Tests (dna)", "tests[dna]"), ("Treatments", "treatments")):
        total = budget.sort_index()[ODD_NAME, name, "all"].sum()
        assert table.loc[ODD_NAME, heading].startswith(numbers.amount(total))
    assert table.filter(like="for each death averted").loc[ODD_NAME].item()[0].isdigit()

    share = budget[ODD_NAME, "cancer", "hiv", 2041] / budget[ODD_NAME, "cancer", "all", 2041]
    assert f"People with hiv have {share:.0%}" in page.verdict[3]
    plot, table = page.sections["In the stratum, and outside it"]
    with_hiv, without, _ = (panel.extremes()[1, 1] for panel in plot.chart.panels)
    assert with_hiv > 2 * without
    cases = budget.sort_index().loc[:, "cancer", "hiv"].groupby("programme").sum()
    averted = table.set_index("Programme")["Cases averted, with hiv"]
    gained = float(averted[ODD_NAME].split()[0].replace(",", ""))
    assert gained == pytest.approx(cases["current"] - cases[ODD_NAME], abs=1.5)


def test_the_brief_tells_the_choice_its_sex_its_standard_and_its_stand_ins(forecast):
    _, choice, effect, level, stand_ins = forecast_page(forecast).verdict
    best = forecast.appraisal.acceptability.query("threshold == 1e6 and best")["programme"].item()
    assert best == forecast._overview.chosen == ODD_NAME and f"best choice is {best}" in choice
    assert "From 2040 to 2100" in effect and "against the current programme" in effect
    assert "(WHO standard) in females then goes from" in level and "both sexes" not in level
    (assumed,) = forecast_page(forecast).sections["The assumptions that matter most"]
    assert len(assumed) == 3 and "people get: efficacy 0.95" in assumed[1]
    # Cases are in proportion to the onset, which is the one unknown of the model.
    onset = "The parameter onset in the rate from I to C"
    assert re.fullmatch(rf"{onset}. Knowing .* (9\d|100)% off the .*", assumed[0])
    assert stand_ins == "The price is a stand-in."


def test_without_economics_the_brief_leads_with_what_averts_most(forecast):
    scenarios = replace(forecast.scenarios, economics=None, stop=None)
    page = forecast_page(replace(forecast, appraisal=None, scenarios=scenarios))
    assert page.verdict[1].startswith(f"The most cases are averted by {ODD_NAME}.")
    assert list(page.blocks[0]["Programme"]) == ["none", "current", ODD_NAME]
    assert "Doses, 2042-2046" in page.blocks[0]


def test_a_measure_of_one_sex_has_no_panel_for_the_other(forecast):
    plots = {plot.name: plot for plot in forecast_page(forecast).plots}
    assert "cancer-female" in plots and "cancer-male" not in plots
    panels = plots["forecast"].chart.panels
    assert [x.ylabel[:10] for x in panels if x.title in ("Cancer", "Deaths")] == ["In females"] * 2


def test_the_baseline_of_a_sensitivity_analysis_is_in_the_measures_own_sex(forecast):
    baseline = _outputs(forecast)["baseline_incidence"]
    rows = forecast.impact.query(
        "programme == 'none' and quantity == 'baseline_incidence' and among == 'all' "
        "and sex == 'female' and age == 'standardised'"
    )
    assert baseline.data.mean() == pytest.approx(rows["mean"].item())
    assert baseline.attrs["title"].endswith("(WHO standard) in females")


def test_each_cohorts_risk_is_drawn_if_it_is_followed_through_most_of_life(forecast):
    line = hpvjax.plot(forecast, "cohorts").axes[0].lines[0].get_xydata()
    rows = forecast.cohorts.query("programme == 'none' and measure == 'cancer' and sex == 'female'")
    rows = rows[rows["to_age"] >= 70]
    np.testing.assert_allclose(line, np.column_stack([rows["born"], 100 * rows["risk"]]))


def test_the_page_is_one_file_with_one_band_and_names_as_text(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "<b>" not in page and "&lt;b&gt;girls&lt;/b&gt; &amp; $a_$" in page
    assert not re.search(r"(src|href)=|url\(|\bnan\b", page)
    assert "share one value of: cost of cancer" in page
    assert "The table has the totals from 1995 to 2100." in page
    # No heading comes between the verdict and the brief's table, not even one of warnings.
    assert "five years wide" in (opening := page.partition("<table>")[0]) and "<h2>" not in opening
    assert set(re.findall(r'data-band="(\d+)" display="inline"', page)) == {"2"}
    assert 'id="band-2" checked' in page


@pytest.mark.skipif(
    not (shutil.which("chromium") and shutil.which("pdftotext")), reason="needs a browser"
)
def test_the_brief_prints_on_one_sheet(folder, tmp_path):
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += [f"--user-data-dir={tmp_path / 'user'}", f"--print-to-pdf={tmp_path / 'page.pdf'}"]
    page = (folder / "report.html").as_uri()
    subprocess.run(["chromium", *flags, page], capture_output=True, check=True, timeout=120)
    text = subprocess.check_output(["pdftotext", tmp_path / "page.pdf", "-"], text=True)
    first, second, *_ = text.split("\f")
    assert "matter most" in first and "Appendix" in second and "matter most" not in second


def test_pages_do_not_import_matplotlib():
    code = "import sys, hpvjax.report.paper_page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
