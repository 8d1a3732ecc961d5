"""The commands that answer a ministry's questions, in units of JAX's own start.

`python -m benchmarks.policy us` runs one of the parts `us`, `india`, `optimise` and `us_types`.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.commands import command_in, in_units
from benchmarks.harness import Finished, Row, run_python

PROGRAMMES = "".join(
    f" --programme=own/programmes/{name}.toml" for name in ("girls", "both-sexes", "nine-valent")
)
INDIA = f"vaccinate runs/india {PROGRAMMES} --until=2100 --out=forecast"
ROUNDS = "optimise runs/india --years=2027-2031 --programme=own/programmes/girls.toml"
# It prints the seconds of its last call.
OTHER_PROGRAMMES = """
import time, hpvjax
hpvjax.use_all_cores()
fit = hpvjax.load_fit("runs/india")
for vaccine, age, year, until in (("bivalent", 9, 2027, 2100), ("nonavalent", 13, 2030, 2085)):
    girls = {"sex": "female", "age": age, "coverage": 0.8, "first_year": year}
    programme = {"vaccine": vaccine, "entry": [girls]}
    started = time.perf_counter()
    hpvjax.vaccinate(fit, programme, until=until, draws=100, progress=False)
print(time.perf_counter() - started)
"""
OPTIMUM = """
import hpvjax
hpvjax.use_all_cores()
fit, girls = hpvjax.load_fit("runs/india"), "own/programmes/girls.toml"
hpvjax.optimise(fit, years="2027-2031", programme=girls, doses=50e6, progress=False)
"""
ONE_OF_MANY = """
vaccine = "bivalent"
entry = [{{ sex = "female", coverage = {coverage}, first_year = 2027 }}]
"""


def first_and_later(scratch: Path, title: str, line: str, goal: float, **more: float) -> Finished:
    first_goal = more.pop("first_goal", None)
    in_units(f"{title}, first run", command_in(scratch, line), first_goal, 1)
    return in_units("Again", command_in(scratch, line), goal, 1, **more)


def in_python(scratch: Path, script: str) -> Finished:
    return run_python(["-c", script], 2, scratch, HPVJAX_CACHE_DIR="0")


def ten_times(what: str, many: Finished, few: Finished) -> None:
    ratio = many.seconds / few.seconds
    ours, against = (f"{x.seconds:.3g} s, {x.gigabytes:.2f} GB" for x in (many, few))
    row = Row.at_most(f"Ten times the {what}", ours, against, ratio, 11)
    replace(row, goal="11×, 3 GB", met=row.met and many.gigabytes < 3).emit()


def us(scratch: Path) -> None:
    first_and_later(scratch, "`calibrate us`", "calibrate us", 8)
    line = "vaccinate runs/us --programme=us-girls-90"
    first_and_later(scratch, "`vaccinate` from it", line, 4.5)


def india(scratch: Path) -> None:
    first_and_later(scratch, "`calibrate india`", "calibrate india", 15)
    title = "`vaccinate` from it, three programmes with economics"
    usual = first_and_later(scratch, title, INDIA, 8, first_goal=20, most_gigabytes=1.2)
    megabytes = sum(x.stat().st_size for x in (scratch / "forecast").rglob("*")) / 1e6
    Row("Its folder", f"{megabytes:.1f} MB", "", "", "25 MB", megabytes <= 25).emit()

    def another_programme() -> Finished:
        done = in_python(scratch, OTHER_PROGRAMMES)
        return replace(done, seconds=float(done.output))

    in_units("In Python, another programme with 100 draws", another_programme, 1, 1)
    ten_times("draws", command_in(scratch, f"{INDIA} --draws=10000")(), usual)
    for k in range(30):
        (scratch / f"girls-{k}.toml").write_text(ONE_OF_MANY.format(coverage=(60 + k) / 100))

    def with_programmes(count: int) -> Finished:
        programmes = " ".join(f"--programme=girls-{k}.toml" for k in range(count))
        return command_in(scratch, f"vaccinate runs/india {programmes} --out=many")()

    with_programmes(3)  # which compiles
    ten_times("programmes", with_programmes(30), with_programmes(3))


def optimise(scratch: Path) -> None:
    if not (scratch / "runs" / "india").exists():
        command_in(scratch, "calibrate india")()
    first_and_later(scratch, "`optimise` from `india`, priorities alone", ROUNDS, 5)
    first_and_later(scratch, "The same, with the best use of doses", f"{ROUNDS} --doses=50e6", 30)
    in_units("The same from Python", lambda: in_python(scratch, OPTIMUM), 30, 1)


def us_types(scratch: Path) -> None:
    first_and_later(scratch, "`calibrate us-types`", "calibrate us-types", 50)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (us, india, optimise, us_types)}
    with tempfile.TemporaryDirectory() as folder:
        command_in(Path(folder), "init own --country=India --incidence=18")()
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))
