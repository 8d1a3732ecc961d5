"""A fit of `india` against a static calculation, and against age groups of one year.

    python -m benchmarks.india runs/india

Both take the same draws of the posterior, and 90% of girls at age 9 from 2027.
"""

import sys
from dataclasses import replace

import numpy as np

import hpvjax
from hpvjax.study.vaccines import PRODUCT_EFFICACY

FIRST_YEAR, AGE, COVERAGE = 2027, 9, 0.9
DRAWS = 128
LAST_YEAR, LONG_RUN = 2100, 2200
ENTRY = [{"sex": "female", "coverage": COVERAGE, "first_year": FIRST_YEAR}]
PROGRAMMES = [{"name": x, "vaccine": x, "entry": ENTRY} for x in ("bivalent", "nonavalent")]


def forecast_with(fit: hpvjax.Fit, **model: object) -> hpvjax.Forecast:
    study = hpvjax.load_study("india", model=model, economics="none")
    return hpvjax.vaccinate(
        replace(fit, study=study),
        PROGRAMMES,
        until=LONG_RUN,
        draws=DRAWS,
        by_age=True,
        progress=False,
    )


def describe(forecast: hpvjax.Forecast) -> None:
    table = forecast.table.query(
        "measure == 'cancer' and age == 'standardised' and sex == 'female'"
    )
    rates = table.query("type == 'all'").pivot(index="year", columns="programme", values="mean")
    averted = forecast.yearly.query(
        f"quantity == 'cases_averted' and type == 'all' and year == {LAST_YEAR} "
        "and sex == 'both' and age == 'all'"
    ).set_index("programme")["mean"]
    for name in ("bivalent", "nonavalent"):
        fall = 100 * (1 - rates[name] / rates["none"])
        print(
            f"  {name}: a fall of {fall[2060]:.1f}% by 2060, {fall[LAST_YEAR]:.1f}% by {LAST_YEAR} "
            f"and {fall[LONG_RUN]:.1f}% in the end; {averted[name]:,.0f} averted by {LAST_YEAR}; "
            f"below 4 from {rates.index[rates[name] < 4].min()}"
        )


def by_hand(forecast: hpvjax.Forecast) -> None:
    study = forecast.study
    before = forecast.table.query(
        f"programme == 'none' and measure == 'cancer' and sex == 'female' and year == {FIRST_YEAR}"
    ).pivot_table(index="age", columns="type", values="mean")
    ages = np.arange(AGE, 100)
    by_age = before.loc[study.structure.followed.age_labels] / 1e5
    years = np.arange(FIRST_YEAR, FIRST_YEAR + len(ages))
    women = study.people.demography.people_in(years)[:, 1, ages]
    cohort = women[0, 0]
    cancers = np.diag(women) @ by_age
    share = cancers[["hpv16", "hpv18"]].sum() / cancers["all"]
    protected = PRODUCT_EFFICACY * COVERAGE
    print(
        f"By hand: {cohort:,.0f} girls × {cancers['all'] / cohort:.2%} × {share:.1%} × {protected} "
        f"= {cancers['all'] * share * protected:,.0f} a cohort, a fall of {share * protected:.1%}"
    )
    in_vaccinated_cohorts = np.tril(women)[years <= LAST_YEAR].sum(axis=0)
    total = protected * in_vaccinated_cohorts @ by_age[["hpv16", "hpv18"]].sum(axis=1)
    print(f"  Over all vaccinated cohorts, {total:,.0f} averted by {LAST_YEAR}")


def main(run: str) -> None:
    hpvjax.use_all_cores()
    fit = hpvjax.load_fit(run)
    usual = forecast_with(fit)
    by_hand(usual)
    print("The built-in age groups:")
    describe(usual)
    print("Age groups of one year:")
    describe(forecast_with(fit, age_edges=list(range(AGE, 101))))


if __name__ == "__main__":
    main(sys.argv[1])
