"""Learn from each place in turn, and write the built-in `world` and its record.

    python scripts/make_world.py [--work FOLDER]

Each place's falls are forecast before anything is learnt from it. Run again, it goes on from the
fits in the folder. After a change to a study, delete that place's folder and all later ones.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import hpvjax
from hpvjax.forecast.predictions import model_columns
from hpvjax.forecast.record import RECORD_FILE, observed_falls
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.method import Options
from hpvjax.inference.target import Target
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.style import BLUE, GREY, VERMILION
from hpvjax.report.svg import svg_of
from hpvjax.runtime.devices import computing
from hpvjax.study.files.layers import built_in_studies
from hpvjax.study.files.learning_files import (
    HANDED_ON_FILE,
    WORLD,
    WORLD_FILE,
    lessons_as_text,
    read_lessons,
)
from hpvjax.study.study import Study
from hpvjax.tables import clean_table
from hpvjax.tables.words import FALL
from hpvjax.validation.hindcast import survey_columns

FIRST = ["evidence/us", "evidence/australia"]  # whose surveys tell most, and cost most
PLACES = FIRST + [x for x in built_in_studies() if x.startswith("evidence/") and x not in FIRST]
# Each fit's sampling error is handed on, so the many small ones need more draws than usual.
ESS_OF_THE_FIRST, ESS = 1500, 4000
DRAWS = 2000
RECORDED = [
    "place", "measure", "type", "among", "sex", "age", "year", "baseline", "value", "model",
    "survey_low", "survey_high", "covered",
]  # fmt: skip
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "record.svg"


def forecast_falls(study: Study) -> pd.DataFrame:
    """Return a place's falls beside their forecasts, from its prior and its programme alone."""
    rng = np.random.default_rng(0)
    values = study.draw_from_prior(rng, DRAWS)
    with computing():
        target = Target(study, Options().solver_for(study))
        terms = CompiledTarget(target).evaluations(values, target.observed).terms.astype(float)
    # That a fall was measured shows that the infection was there.
    was_there = (terms > 0).all(axis=1)
    terms, values = terms[was_there], values[was_there]
    forecasts = model_columns(study, terms).assign(**survey_columns(study, rng, terms, values))
    table = clean_table(study.data).join(forecasts).assign(place=study.name)
    return table[table["unit"] == FALL]


def learn_in_turn(work: Path) -> tuple[Path, pd.DataFrame]:
    """Return the last fit's folder, and the forecasts."""
    earlier = None
    forecasts = []
    for place in PLACES:
        folder = work / Path(place).name
        study = hpvjax.load_study(place, learn=earlier and {"from": earlier})
        if earlier:
            file = folder.with_suffix(".csv")
            if not file.exists():
                forecast_falls(study).to_csv(file, index=False)
            forecasts.append(pd.read_csv(file, dtype=dict.fromkeys(RECORDED[:8], str)))
        if not (folder / HANDED_ON_FILE).exists():
            ess = ESS_OF_THE_FIRST if place in FIRST else ESS
            print(
                hpvjax.calibrate(study, min_ess=ess, out=folder, resume=folder.exists()), flush=True
            )
        earlier = folder
    return folder, pd.concat(forecasts)


def draw_record(falls: pd.DataFrame) -> str:
    panels = []
    for people, own in falls.groupby("people"):
        panel = Panel(str(people))
        panel.line([-20, 100], [-20, 100], colour=GREY, size=1)
        for is_covered, colour, label in ((True, BLUE, "Inside"), (False, VERMILION, "Outside")):
            rows = own[own["covered"] == is_covered]
            low, high = (rows[f"survey_{end}"].clip(lower=-20) for end in ("low", "high"))
            panel.bars(rows["value"], low, rows["value"], high, colour=colour, size=1, opacity=0.4)
            panel.dots(
                rows["value"], rows["model"], colour=colour, label=f"{label} its 95% interval"
            )
        panels.append(panel)
    return svg_of(Chart(panels[::-1], "Observed fall, %", "Forecast fall, %", height=240))


def main(work: Path) -> None:
    last, forecasts = learn_in_turn(work)
    world = replace(read_lessons(last / HANDED_ON_FILE), name=WORLD)
    WORLD_FILE.write_text(lessons_as_text(world), "utf-8")
    forecasts[RECORDED].round(1).to_csv(RECORD_FILE, index=False, lineterminator="\n")
    falls = observed_falls()
    FIGURE.write_text(draw_record(falls), "utf-8")
    for people, own in [*falls.groupby("people"), ("All", falls)]:
        print(
            f"| {people} | {own['error'].abs().mean():.0f} | {own['error'].mean():.0f} | "
            f"{own['covered'].sum()} of {len(own)} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("runs/world"), metavar="FOLDER")
    hpvjax.use_all_cores()
    main(parser.parse_args().work)
