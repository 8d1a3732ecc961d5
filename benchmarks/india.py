"""A fit of `india` against a static calculation of vaccination, and against others' screening.

    python -m benchmarks.india runs/india

Every programme begins in 2027. A fall is that of the mean over the draws.
"""

import sys

import numpy as np
import pandas as pd

import hpvjax
from hpvjax.study.vaccines import PRODUCT_EFFICACY

FIRST_YEAR, LAST_YEAR = 2027, 2100
AGE, COVERAGE = 9, 0.9
DRAWS = 200
TRIAL_AGES, TRIAL_YEARS = np.arange(30, 60), 8
FIVE_TESTS = [30, 35, 40, 45, 50]


def screening(name: str, ages: list[int], **keys: float) -> dict:
    screen = {"pathway": "dna_ablation", "sex": "female", "ages": ages, "first_year": FIRST_YEAR}
    return {"name": name, "screen": [screen | {"coverage": 0.7} | keys]}


GIRLS = {
    "name": "girls",
    "vaccine": "bivalent",
    "entry": [{"sex": "female", "coverage": COVERAGE, "first_year": FIRST_YEAR}],
}
SCREENING = [
    screening("two tests", [35, 45]),
    screening("two tests, ever = 1", [35, 45], ever=1),
    screening("five tests", FIVE_TESTS),
    screening("five tests, ever = 1", FIVE_TESTS, ever=1),
]
TRIAL = screening("trial", TRIAL_AGES.tolist(), coverage=0.8, last_year=FIRST_YEAR)


def rates(
    forecast: hpvjax.Forecast, programme: str, measure: str, types: str = "all"
) -> pd.DataFrame:
    """Return women's rates for each person, by year and age."""
    rows = forecast.table.query(
        "programme == @programme and measure == @measure and sex == 'female' and type == @types"
    )
    return rows.pivot(index="year", columns="age", values="mean") / 1e5


def fall(forecast: hpvjax.Forecast, programme: str, measure: str) -> pd.Series:
    """Return that of the standardised rate, by year."""
    own, none = (rates(forecast, x, measure)["standardised"] for x in (programme, "none"))
    return 1 - own / none


def by_hand(forecast: hpvjax.Forecast) -> None:
    ages = np.arange(AGE, 100)
    women = forecast.study.people.demography.people_in(FIRST_YEAR + ages - AGE)[:, 1, ages]
    cancers = {
        types: np.diag(women) @ rates(forecast, "none", "cancer", types).iloc[0][ages.astype(str)]
        for types in ("hpv16", "hpv18", "all")
    }
    share = (cancers["hpv16"] + cancers["hpv18"]) / cancers["all"]
    print(
        f"By hand: {share:.1%} × {PRODUCT_EFFICACY} × {COVERAGE} = "
        f"{share * PRODUCT_EFFICACY * COVERAGE:.1%}"
    )
    first = forecast.cohorts.query(
        f"measure == 'cancer' and sex == 'female' and born == {FIRST_YEAR - AGE}"
    )
    none, own = first.set_index("programme").loc[["none", "girls"], "risk"]
    print(
        f"The first cohort's risk to {first['to_age'].iloc[0]} falls from {none:.3g} to {own:.3g}, "
        f"or by {1 - own / none:.1%}. The standardised rate falls by "
        f"{fall(forecast, 'girls', 'cancer')[LAST_YEAR]:.1%} in {LAST_YEAR}."
    )


def lasting_screening(forecast: hpvjax.Forecast) -> None:
    treatments = forecast.summary().query("quantity == 'treatments_per_death_averted'")
    for name in (programme["name"] for programme in SCREENING):
        cancer, deaths = (fall(forecast, name, x).loc[FIRST_YEAR:] for x in ("cancer", "deaths"))
        print(
            f"{name}: in {LAST_YEAR} cancer falls by {cancer[LAST_YEAR]:.0%} and deaths by "
            f"{deaths[LAST_YEAR]:.0%}, at {treatments.set_index('programme')['mean'][name]:.0f} "
            f"treatments for each averted. Cancer is up by {-cancer.min():.0%} at most, and for "
            f"{(cancer < 0).sum()} years. Deaths are up for {(deaths < 0).sum()} years."
        )


def trial(forecast: hpvjax.Forecast) -> None:
    """Follow the women who were invited, as the Osmanabad trial did."""
    demography = forecast.study.people.demography

    def events(programme: str, measure: str) -> float:
        by_age = rates(forecast, programme, measure)
        return sum(
            by_age.loc[FIRST_YEAR + k, (TRIAL_AGES + k).astype(str)]
            @ demography.people_in(FIRST_YEAR + k)[1, TRIAL_AGES + k]
            for k in range(TRIAL_YEARS)
        )

    for measure in ("deaths", "cancer"):
        ratio = events("trial", measure) / events("none", measure)
        print(f"One test at 30-59, over {TRIAL_YEARS} years: {measure} {ratio:.2f} times as many")


def main(run: str) -> None:
    hpvjax.use_all_cores()
    fit = hpvjax.load_fit(run)
    options = {"until": LAST_YEAR, "draws": DRAWS, "economics": "none", "progress": False}
    by_age = hpvjax.vaccinate(fit, [GIRLS, TRIAL], by_age=True, **options)
    by_hand(by_age)
    trial(by_age)
    lasting_screening(hpvjax.vaccinate(fit, SCREENING, **options))


if __name__ == "__main__":
    main(sys.argv[1])
