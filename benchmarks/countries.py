"""Whether `init --country` and `calibrate` work anywhere, with their default options.

    python -m benchmarks.countries RATES.csv
    python -m benchmarks.countries RATES.csv --only ZMB KEN --hiv SERIES.csv

The table has the columns `iso3` and `measure` (cancer or deaths), and one for each five-year band
of age, such as `25-29`, in rates per 100,000 women. It may have blanks.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Finished, run_python
from hpvjax.model.structure import SEGI_STANDARD, STANDARD_BAND
from hpvjax.study.files.countries import countries


def segi_rate(rows: pd.DataFrame) -> float:
    """Younger ages count as 0, and older ones take the last band's rate."""
    starts = rows["age"].str.extract(r"(\d+)")[0].astype(int)
    ages = STANDARD_BAND * np.arange(len(SEGI_STANDARD))
    return np.average(np.interp(ages, starts, rows["value"], left=0), weights=SEGI_STANDARD)


def calibrate(folder: Path, code: str, rows: pd.DataFrame, options: argparse.Namespace) -> dict:
    def command(*words: object) -> Finished:
        return run_python(
            ["-m", "hpvjax", *words, "--overwrite"], 2, folder, HPVJAX_CACHE_DIR="cache"
        )

    if options.from_two_numbers:
        rates = {name: segi_rate(own) for name, own in rows.groupby("measure")}
        data = [f"--incidence={rates['cancer']:.3g}", f"--mortality={rates['deaths']:.3g}"]
    else:
        rows.assign(sex="female", unit="per 100000").to_csv(folder / "rates.csv", index=False)
        data = ["--data", "rates.csv"]
    hiv = ["--hiv", options.hiv.resolve()] if options.hiv else []
    command("init", code, "--country", code, *data, *hiv)
    cached = set((folder / "cache").rglob("*"))
    before = os.times()
    done = command("calibrate", f"{code}/study.toml", "--out", f"runs/{code}")
    run = folder / "runs" / code
    fit = pd.read_csv(run / "fit.csv").query("unit == 'per 100000'")
    return {
        "country": code,
        "rates": len(fit),
        "converged": json.loads((run / "run.json").read_text())["converged"],
        "median_error": round(float((fit["model"] / fit["value"] - 1).abs().median()), 3),
        "seconds": round(done.seconds),
        "cpu_seconds": round(os.times().children_user - before.children_user),
        "gigabytes": round(done.gigabytes, 2),
        "compiled": len(set((folder / "cache").rglob("*")) - cached),
    }


def main(options: argparse.Namespace, folder: Path) -> None:
    table = pd.read_csv(options.rates).melt(["iso3", "measure"], var_name="age").dropna()
    known = sorted(set(table["iso3"]) & {country.iso3 for country in countries()})
    chosen = options.only or np.random.default_rng(options.seed).permutation(known)[: options.count]
    folder.mkdir(parents=True, exist_ok=True)
    results = []
    for code in map(str, chosen):
        record = folder / f"{code}.json"
        if not record.exists():
            rows = table[table["iso3"] == code].drop(columns="iso3")
            record.write_text(json.dumps(calibrate(folder, code, rows, options)))
        results.append(json.loads(record.read_text()))
        print(results[-1], flush=True)
    found = pd.DataFrame(results)
    print(
        f"{found['converged'].sum()} of {len(found)} converged. The median error was "
        f"{found['median_error'].median():.1%}, and at worst {found['median_error'].max():.1%}. "
        f"They took {found['seconds'].median():.0f} s, and at most {found['seconds'].max()} s. "
        f"{(found['compiled'] > 0).sum()} compiled."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rates")
    parser.add_argument("--count", type=int, default=30, help="How many countries to draw.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="ISO3", help="Take these countries instead.")
    parser.add_argument("--from-two-numbers", action="store_true", help="Give standardised rates.")
    parser.add_argument("--hiv", type=Path, help="The countries' series, as `init` takes them.")
    parser.add_argument("--keep", type=Path, help="Keep the runs here, and go on from them.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments, arguments.keep or Path(scratch))
