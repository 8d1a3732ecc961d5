"""Whole commands, from the start of the process to its end."""

import tempfile
from collections.abc import Iterable

from benchmarks.harness import Finished, Row, run_python


def report(measure: str, done: Finished, seconds: float, gigabytes: float | None = None) -> None:
    Row(
        measure,
        f"{done.seconds:.3g} s, {done.gigabytes:.2f} GB",
        "",
        f"{done.cpu_seconds / done.seconds:.1f} cores busy",
        f"{seconds:g} s" + (f", {gigabytes:g} GB" if gigabytes else ""),
        done.seconds <= seconds and done.gigabytes <= (gigabytes or done.gigabytes),
    ).emit()


def quickest(runs: Iterable[Finished]) -> Finished:
    return min(runs, key=lambda run: run.seconds)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def command(*arguments: object, cache: int = 0) -> Finished:
            return run_python(
                ["-m", "hpvjax", *arguments], 2, HPVJAX_CACHE_DIR=f"{scratch}/{cache}"
            )

        report("`hpvjax --help`", command("--help"), 0.5)
        calibrate = ("calibrate", "hpv6-11", "--overwrite", "--out", f"{scratch}/run")
        cold, warm = (quickest(command(*calibrate, cache=n) for n in range(3)) for _ in range(2))
        report("Default calibration, cold", cold, 40, 1.5)
        report("The same, with the compilation cache", warm, 15)

        vaccinate = ("vaccinate", f"{scratch}/run", "--overwrite")
        report("Default forecast, cold", command(*vaccinate), 90, 2)
        usual, tenfold = (command(*vaccinate, "--years=15", f"--draws={n}") for n in (1000, 10_000))
        took = f"{tenfold.seconds:.0f} s, {tenfold.gigabytes:.2f} GB"
        against = f"1,000 draws: {usual.seconds:.0f} s"
        Row.at_most(
            "Ten times a 15-year forecast's draws",
            took,
            against,
            tenfold.seconds / usual.seconds,
            12,
        ).emit()


if __name__ == "__main__":
    main()
