"""The commands that answer a ministry's questions, in units of JAX's own start."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.commands import command_in, in_units

PROGRAMMES = "".join(
    f" --programme=own/programmes/{name}.toml" for name in ("girls", "both-sexes", "nine-valent")
)
INDIA = f"vaccinate runs/india {PROGRAMMES} --until=2100"
ROUNDS = "optimise runs/india --years=2027-2031 --programme=own/programmes/girls.toml"
# Each command, and its goals from an empty cache and from a warm one.
COMMANDS = {
    "`calibrate us`": ("calibrate us", None, 12),
    "`vaccinate` from it": ("vaccinate runs/us --programme=us-girls-90", None, 8),
    "`calibrate india`": ("calibrate india", None, 45),
    "`vaccinate` from it, three programmes": (f"{INDIA} --economics=none", 35, 15),
    "The same, with economics": (INDIA, None, 18),
    "`optimise` from it, priorities alone": (ROUNDS, None, 10),
    "The same, with the best use of doses": (f"{ROUNDS} --doses=50e6", None, 90),
    "`calibrate us-types`": ("calibrate us-types", None, 130),
}


def main(scratch: Path) -> None:
    command = partial(command_in, scratch)
    command("init own --country=India --incidence=18")()
    for title, (line, first_goal, later_goal) in COMMANDS.items():
        in_units(f"{title}, first run", command(line), first_goal, 1)
        in_units("Again", command(line), later_goal, 1)
    many = command(f"{INDIA} --economics=none --draws=10000")
    in_units("Ten times the draws", many, None, 1, most_gigabytes=3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
