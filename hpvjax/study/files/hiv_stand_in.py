"""A stand-in for HIV by year, sex and age, from one national series of prevalence at 15-49.

Birth cohorts are followed from 1982. Each year some of those with HIV die of it, and new infections
with a fixed shape by age and sex bring the prevalence at 15-49 up to the series. The constants were
fitted to household surveys of women in South Africa and Kenya: `benchmarks/hiv.py` compares them.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.errors import warn
from hpvjax.model.structure import SEXES
from hpvjax.study.demography import OLDEST, Demography
from hpvjax.tables.words import LAST_YEAR, band_label

# A table that ended sooner would stay level, for which its ageing cohorts need new infections.
YEARS = np.arange(1982, LAST_YEAR + 1)
_AGES = np.arange(OLDEST)
_IN_SERIES = (_AGES >= 15) & (_AGES < 50)
_SERIES_BEGIN = 1990
_SHRINKS_A_YEAR = 0.3  # going back from then
_LATEST_START = 2000
_FURTHER_DEATHS = {2005: 0.09, 2020: 0.005}  # a year, before and since treatment became usual
# New infections are lognormal in the years since an age of onset.
_ONSET = {"male": 17, "female": 12}
_RELATIVE_RATE = {"male": 0.7, "female": 1}
_MEDIAN_YEARS, _LOG_SD = 16.5, 0.75
_RECENT_YEARS = 5  # whose incidence goes on after the series,
_HALVING_YEARS = 15  # and halves in this time
_BAND = 5  # years of age, and of time after the series
_OPEN_BAND = 85
_MOST_ABOVE = 0.25  # of the series, and in points, beyond which the table has not followed it


def stand_in_table(series: pd.Series, demography: Demography) -> pd.DataFrame:
    """Return `year, sex, age, share` in per cent, from per cent at 15-49 by year."""
    shares = 100 * follow_cohorts(series, demography)
    people = demography.people_in(YEARS)[..., :OLDEST]
    kept = (series.index.max() >= YEARS) | (YEARS % _BAND == 0)
    starts = np.arange(_BAND, _OPEN_BAND + 1, _BAND)
    in_bands = np.add.reduceat(people, starts, axis=-1)
    by_band = np.add.reduceat(people * shares, starts, axis=-1) / np.maximum(in_bands, 1)
    bands = list(map(band_label, starts.tolist(), [*starts[1:], np.inf]))
    index = pd.MultiIndex.from_product([YEARS[kept], SEXES, bands], names=["year", "sex", "age"])
    rounded = [float(f"{share:.6g}") for share in by_band[kept].ravel()]
    return pd.DataFrame({"share": rounded}, index).reset_index()


def follow_cohorts(series: pd.Series, demography: Demography) -> Float[np.ndarray, "year sex age"]:
    """Return the share with HIV, from 0 to 1, in each of `YEARS` and at each year of age."""
    first, last = series.index.min(), series.index.max()
    wanted = np.interp(YEARS, series.index, series / 100)
    wanted *= (1 - _SHRINKS_A_YEAR) ** np.maximum(min(first, _SERIES_BEGIN) - YEARS, 0)
    deaths = np.interp(YEARS, list(_FURTHER_DEATHS), list(_FURTHER_DEATHS.values()))
    weights = demography.people_in(YEARS)[..., :OLDEST] * _IN_SERIES
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    shape = np.stack([_shape_of_infections(sex) for sex in SEXES])

    shares = np.zeros((len(YEARS), len(SEXES), OLDEST))
    levels: list[float] = []  # of incidence, in each year up to the series' end
    share = np.zeros_like(shape)
    for k, year in enumerate(YEARS):
        share = np.pad(share[:, :-1], [(0, 0), (1, 0)])
        share = share * (1 - deaths[k]) / (1 - share * deaths[k])
        if year <= last:
            lacking = wanted[k] - np.sum(weights[k] * share)
            level = max(lacking, 0) / np.sum(weights[k] * shape * (1 - share))
            levels.append(level)
        else:
            level = np.mean(levels[-_RECENT_YEARS:]) * 0.5 ** ((year - last) / _HALVING_YEARS)
        shares[k] = share = share + np.minimum(level * shape, 1) * (1 - share)
    _check_followed(series, pd.Series(100 * np.sum(weights * shares, axis=(1, 2)), YEARS))
    return shares


def _shape_of_infections(sex: str) -> Float[np.ndarray, " age"]:
    years = _AGES + 0.5 - _ONSET[sex]
    since = np.abs(years)
    density = np.exp(-0.5 * (np.log(since / _MEDIAN_YEARS) / _LOG_SD) ** 2) / since
    return _RELATIVE_RATE[sex] * density * (years > 0)


def _check_followed(series: pd.Series, modelled: pd.Series) -> None:
    """Warn if the series begins late, or falls faster than deaths and ageing allow."""
    if (first := series.index.min()) > _LATEST_START:
        warn(
            f"--hiv begins in {first}, so the stand-in table holds its {series[first]:g}% back to "
            f"{_SERIES_BEGIN}. Earlier years decide how many older women have HIV: give some."
        )
    excess = (modelled - series).dropna()
    missed = excess[excess > _MOST_ABOVE * np.maximum(series[excess.index], 1)]
    if len(missed):
        year = missed.idxmax()
        warn(
            f"--hiv falls to {series[year]:g}% in {year}, which is faster than it could with no "
            f"new infection. The stand-in table has {modelled[year]:.2g}% then. Check the series."
        )
