"""What posterior draws say of rows that were not fitted."""

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.inference.fit import BAND
from hpvjax.inference.forward import Forward, Solver
from hpvjax.model.structure import SEXES
from hpvjax.runtime.devices import DeviceMap, computing
from hpvjax.study.study import Study


def predict(study: Study, solver: Solver, values: np.ndarray) -> tuple[np.ndarray, xr.DataArray]:
    """Each draw's terms for the study's rows, and its rates at the times of their design."""
    with computing():
        terms, rates = DeviceMap(
            Forward(study, solver).predict, min(len(values), 50), vectorise=False
        )(values)
    labels = {
        "time": study.design.times,
        "measure": [measure.name for measure in study.measures],
        "sex": list(SEXES),
        "age": study.structure.age_labels,
    }
    return terms, xr.DataArray(rates, labels, ("draw", *labels))


def model_columns(study: Study, terms: np.ndarray) -> pd.DataFrame:
    rows = study.design.rows(terms)
    low, high = np.nanquantile(rows, BAND, axis=0)
    return pd.DataFrame({"model": np.nanmean(rows, axis=0), "model_low": low, "model_high": high})
