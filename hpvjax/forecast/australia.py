"""A forecast of the programme `australia`, beside the falls that were observed."""

from dataclasses import replace

import pandas as pd

from hpvjax.forecast.prediction import model_columns, predict
from hpvjax.forecast.projection import ForecastOptions
from hpvjax.forecast.scenarios import Outlook
from hpvjax.inference.fit import Fit
from hpvjax.likelihoods.design import periods_of
from hpvjax.study.files.layers import BUILT_IN
from hpvjax.study.files.loading import load_study
from hpvjax.study.files.programme_files import load_programme
from hpvjax.tables import read_table

_FIRST_YEAR, _MONTH = 2007, 7
_FALLS = BUILT_IN / "australia-falls.csv"


def against_observed(fit: Fit, outlook: Outlook, options: ForecastOptions) -> pd.DataFrame | None:
    """None unless the forecast has that programme, and the falls' measure and ages."""
    programme, study = load_programme("australia"), fit.study
    if not any(scenario.own == programme for scenario in outlook.scenarios):
        return None
    rows = read_table(_FALLS, load_study("australia").measures)
    first, last = periods_of(rows["year"]).astype(int).T
    bands = rows[["age_low", "age_high"]].to_numpy()
    if (
        outlook.years < last.max() - _FIRST_YEAR
        or (rows["measure"] != study.measures[0].name).any()
        or not all(study.structure.covered(*band).any() for band in bands)
    ):
        return None
    dated = replace(
        study, data=rows, programme=replace(programme.starting_in(_FIRST_YEAR), month=_MONTH)
    )
    terms, _ = predict(dated, options.solver, fit.values(options.draws))
    observed = rows[["sex", "age"]].assign(
        first_year=first, last_year=last, decline_percent=rows["value"]
    )
    return observed.join([pd.read_csv(_FALLS)[["setting", "source"]], model_columns(dated, terms)])
