"""Whole commands, from the start of the process to its end."""

import tempfile

from benchmarks.harness import Finished, Row, run_python


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def command(*arguments: object) -> Finished:
            return run_python(["-m", "hpvjax", *arguments], 2, HPVJAX_CACHE_DIR=f"{scratch}/cache")

        calibrate = ("calibrate", "hpv6-11", "--overwrite", "--out", f"{scratch}/run")
        cold, warm = command(*calibrate), command(*calibrate)
        Row(
            "Default calibration, cold",
            f"{cold.seconds:.1f} s, {cold.gigabytes:.2f} GB",
            "",
            f"{cold.cpu_seconds / cold.seconds:.1f} cores busy",
            "60 s, 1.5 GB",
            cold.seconds <= 60 and cold.gigabytes <= 1.5,
        ).emit()
        Row(
            "The same, with the compilation cache",
            f"{warm.seconds:.1f} s",
            "cold",
            f"{cold.seconds / warm.seconds:.1f}× faster",
        ).emit()

        vaccinate = ("vaccinate", f"{scratch}/run", "--overwrite")
        usual, tenfold = command(*vaccinate), command(*vaccinate, "--draws", 10_000)
        Row(
            "Default forecast, cold",
            f"{usual.seconds:.1f} s, {usual.gigabytes:.2f} GB",
            "",
            "",
            "90 s, 2 GB",
            usual.seconds <= 90 and usual.gigabytes <= 2,
        ).emit()
        ratio = tenfold.seconds / usual.seconds
        took = f"{tenfold.seconds:.0f} s, {tenfold.gigabytes:.2f} GB"
        Row(
            "Ten times the forecast's draws",
            took,
            "the default",
            f"{ratio:.1f}× the time",
            "12×",
            ratio <= 12,
        ).emit()


if __name__ == "__main__":
    main()
