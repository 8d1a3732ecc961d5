"""Charts, as SVG and as Matplotlib's figures."""

import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import hpvjax
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel, ticks
from hpvjax.report.page import Page
from hpvjax.report.plotting import figure_of
from hpvjax.report.svg import NARROW, WIDE, svg_of
from hpvjax.study.wording import parameters_in_words


def panel_of(x, y, **look):
    panel = Panel("A title")
    panel.line(x, y, **look)
    return panel


def drawn(chart, width=WIDE):
    """Return each text's place by its words, and the paths."""
    root = ElementTree.fromstring(svg_of(chart, width))
    texts = {x.text: (float(x.get("x")), float(x.get("y"))) for x in root.iterfind(".//{*}text")}
    return texts, root.findall(".//{*}path")


def points_of(paths, colour):
    (path,) = [x.get("d") for x in paths if x.get("stroke") == colour]
    return np.array(re.findall(r"([\d.]+),([\d.]+)", path), float)


@pytest.mark.parametrize("width", [WIDE, NARROW])
@pytest.mark.parametrize(("log", "y"), [("", [0, 20000]), ("y", [10, 1000])])
def test_a_value_lies_level_with_its_number(width, log, y):
    panel = panel_of([2000, 2040], y, colour=style.BLUE)
    panel.log = log
    texts, paths = drawn(Chart([panel]), width)
    line = points_of(paths, style.BLUE)
    np.testing.assert_allclose(line[:, 0], [texts["2000"][0], texts["2040"][0]])
    baselines = [texts[style.short_number(value)][1] for value in y]
    np.testing.assert_allclose(line[:, 1], np.subtract(baselines, 4), atol=0.11)


@pytest.mark.parametrize("y", [[0, 0], [3, 3], [-2, 0], [np.nan, np.nan], [1e-9, np.inf]])
def test_a_panel_has_room_for_whatever_it_holds(y):
    panel = panel_of([0, 1], y)
    low, high = panel.limits()[:, 1]
    assert low < high and all(low <= value < high for value in y if np.isfinite(value))
    assert "nan" not in svg_of(Chart([panel]))


def test_an_axis_has_at_least_two_numbers_and_all_are_on_it():
    rng = np.random.default_rng(0)
    for low, length in zip(rng.normal(0, 9, 500), rng.lognormal(0, 3, 500), strict=True):
        values = ticks(low, low + length, 2)
        assert 2 <= len(values) <= 5 and low <= values[0] and values[-1] <= low + length


def test_a_band_and_a_line_stop_where_they_have_no_value():
    panel = panel_of(range(5), [1, 1, np.nan, 2, 2], colour=style.BLUE)
    panel.band(range(5), [1, 1, np.nan, 2, 2], 3)
    assert [set(x.points[:, 0]) for x in panel.shapes[1:]] == [{0, 1}, {3, 4}]
    (path,) = [x for x in drawn(Chart([panel]))[1] if x.get("stroke") == style.BLUE]
    assert path.get("d").count("M") == 2


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_twenty_lines_that_end_together_have_a_style_and_a_place_each(width):
    panel = Panel()
    for k in range(20):
        panel.line([0, 1], [9, k / 100], label=f"plan {k}", **style.line_style(k))
    texts, _ = drawn(Chart([panel], names_lines=True), width)
    heights = [texts[f"plan {k}"][1] for k in range(20)]
    assert all(below - above >= 13.9 for below, above in itertools.pairwise(heights))
    assert len({(x.colour, x.dashes) for x in panel.shapes}) == 20 and min(heights) > 0


def test_a_name_stays_text_in_both_forms():
    name = "_<b>&$a_$"
    chart = Chart([panel_of([0, 1], [2, 5], label=name)], xlabel="a\x00b")
    assert {name, "a b"} <= drawn(chart)[0].keys()
    figure = figure_of(chart)
    assert [text.get_text() for text in figure.legends[0].texts] == [name]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[0, 2], [1, 5]]


def test_an_empty_section_is_left_out():
    assert list(Page("", [], True, {"Empty": [], "Full": ["Text"]}).sections) == ["Full"]


def test_parameters_are_named_by_their_meanings():
    study = hpvjax.load_study("cervical-cancer")
    assert parameters_in_words(study, ["latent_m", "EPSr at 1", "latent_f"]) == (
        "share of episodes that go latent (latent_m, latent_f); and mixing by activity (EPSr at 1)"
    )
    assert parameters_in_words(study, ["duration[hpv16]"]).startswith("years of an episode")


@pytest.mark.parametrize(("low", "high"), [(45_000, 215_000), (1.1, 9.9), (0.3, 0.9)])
def test_ticks_do_not_crowd_at_the_top_of_a_short_logarithmic_axis(low, high):
    places = np.log10(ticks(np.log10(low), np.log10(high), 8, is_log=True))
    assert len(places) > 1 and np.diff(places).min() > np.log10(high / low) / 10
