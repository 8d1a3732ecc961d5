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


if __name__ == "__main__":
    main()
