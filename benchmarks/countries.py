"""Whether `init --country` and `calibrate` work anywhere, with their default options.

    python -m benchmarks.countries RATES.csv [COUNTRIES [FROM_TWO_NUMBERS [SEED]]]

The table has the columns `iso3` and `measure` (cancer or deaths), and one for each five-year band
of age, such as `25-29`, in rates per 100,000 women. It may have blanks.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import run_python
from hpvjax.model.structure import SEGI_STANDARD, STANDARD_BAND
from hpvjax.study.files.countries import countries


def segi_rate(rows: pd.DataFrame) -> float:
    """Younger ages count as 0, and older ones take the last band's rate."""
    starts = rows["age"].str.extract(r"(\d+)")[0].astype(int)
    ages = STANDARD_BAND * np.arange(len(SEGI_STANDARD))
    return np.average(np.interp(ages, starts, rows["value"], left=0), weights=SEGI_STANDARD)


def calibrate(scratch: Path, code: str, rows: pd.DataFrame, from_two_numbers: bool) -> dict:
    def command(*words: object) -> tuple:
        done = run_python(["-m", "hpvjax", *words], 2, scratch, HPVJAX_CACHE_DIR="cache")
        return done.seconds, done.gigabytes

    if from_two_numbers:
        rates = {name: segi_rate(own) for name, own in rows.groupby("measure")}
        data = [f"--incidence={rates['cancer']:.3g}", f"--mortality={rates['deaths']:.3g}"]
    else:
        rows.assign(sex="female", unit="per 100000").to_csv(scratch / "rates.csv", index=False)
        data = ["--data", "rates.csv"]
    command("init", code, "--country", code, *data)
    cached = set((scratch / "cache").rglob("*"))
    seconds, gigabytes = command("calibrate", f"{code}/study.toml", "--out", f"{code}/run")
    fit = pd.read_csv(scratch / code / "run" / "fit.csv").query("unit == 'per 100000'")
    return {
        "country": code,
        "rates": len(fit),
        "converged": json.loads((scratch / code / "run" / "run.json").read_text())["converged"],
        "median_error": round(float((fit["model"] / fit["value"] - 1).abs().median()), 3),
        "seconds": round(seconds),
        "gigabytes": round(gigabytes, 2),
        "compiled": len(set((scratch / "cache").rglob("*")) - cached),
    }


def main(file: str, count: int = 30, from_two_numbers: int = 5, seed: int = 0) -> None:
    table = pd.read_csv(file).melt(["iso3", "measure"], var_name="age").dropna()
    known = sorted(set(table["iso3"]) & {country.iso3 for country in countries()})
    chosen = np.random.default_rng(seed).permutation(known)[: count + from_two_numbers]
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        for place, code in enumerate(chosen):
            rows = table[table["iso3"] == code].drop(columns="iso3")
            results.append(calibrate(Path(scratch), str(code), rows, place >= count))
            print(results[-1], flush=True)
    for title, part in (("From a table", results[:count]), ("From two numbers", results[count:])):
        if part:
            found = pd.DataFrame(part)
            print(
                f"{title}: {found['converged'].sum()} of {len(found)} converged. The median error "
                f"was {found['median_error'].median():.1%}, and at worst "
                f"{found['median_error'].max():.1%}. They took {found['seconds'].median():.0f} s, "
                f"and at most {found['seconds'].max()} s. {(found['compiled'] > 0).sum()} compiled."
            )


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
