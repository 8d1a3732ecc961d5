import numpy as np
import pytest

import hpvjax
from hpvjax.report import style
from hpvjax.report.page import Page
from hpvjax.report.small_panels import Panel, figure_of
from hpvjax.study.wording import parameters_in_words


def panel_of(x, y, **line):
    panel = Panel("A title")
    panel.plot(x, y, **line)
    return panel


def test_a_value_lies_level_with_its_ticks():
    panels = [panel_of([2000, 2040], [0, top], label="Values") for top in (20, 8000)]
    values, frames = figure_of(panels, "Year", whole_x=True).axes[0].lines
    ticks = frames.get_xydata()[::3]  # where each stroke begins
    points = values.get_xydata()
    for x, y in points[np.isfinite(points).all(axis=1)]:
        assert np.isclose(ticks[:, 0], x).any() and np.isclose(ticks[:, 1], y).any()


@pytest.mark.parametrize("y", [[0, 0], [3, 3], [-2, 0], [np.nan, np.nan], [1e-9, np.inf]])
def test_a_panel_has_room_for_whatever_it_holds(y):
    low, high = panel_of([0, 1], y).limits()[:, 1]
    assert low < high and all(low <= value < high for value in y if np.isfinite(value))


def test_a_band_stops_where_it_has_no_value():
    panel = Panel("")
    panel.fill_between(range(5), [1, 1, np.nan, 2, 2], 3)
    assert [set(outline[:, 0]) for _, outline in panel.shapes] == [{0, 1}, {3, 4}]


@pytest.mark.parametrize("entries", [1, 13])
def test_a_legend_of_any_length_clears_the_title(entries):
    with style.drawing():
        figure, axes = style.one_panel(3)
        axes.set_title("Two\nlines")
        height = axes.bbox.height
        for entry in range(entries):
            axes.plot([0, 1], label=f"Programme {entry}")
        style.add_legend(figure).draw_without_rendering()
        assert figure.legends[0].get_window_extent().y0 > axes.title.get_window_extent().y1
    assert axes.bbox.height == pytest.approx(height)


def test_an_empty_section_is_left_out():
    assert list(Page("", [], True, {"Empty": [], "Full": ["Text"]}).sections) == ["Full"]


def test_parameters_are_named_by_their_meanings():
    study = hpvjax.load_study("cervical-cancer")
    assert parameters_in_words(study, ["latent_m", "EPSr at 1", "latent_f"]) == (
        "share of episodes that go latent (latent_m, latent_f); and mixing by activity (EPSr at 1)"
    )
    assert parameters_in_words(study, ["duration[hpv16]"]).startswith("years of an episode")
