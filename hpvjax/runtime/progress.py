"""Show a run's progress on standard error, and measure the time that its parts take."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from hpvjax.runtime.processes import is_leader

Report = Callable[..., None]
_SECONDS_BETWEEN_LINES = 20
_SECONDS_BEFORE_ESTIMATE = 5


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Report]:
    """Yield `report(note, share_done=None)`. A log or a notebook gets occasional lines."""
    console = Console(stderr=True, force_jupyter=False)
    shown = shown and is_leader()
    live = shown and console.is_terminal
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    last_line = -float("inf")
    with Progress(
        *columns, console=console, disable=not live, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=1, note="")

        def report(note: str, share_done: float | None = None) -> None:
            nonlocal last_line
            if share_done is not None:
                share_done = min(share_done, 0.999)  # a full bar would stop its clock
            bar.update(task, note=note, completed=share_done)
            if shown and not live and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                console.print(f"{title}: {note}", markup=False, highlight=False, soft_wrap=True)

        yield report


def time_left(seconds: float, share_done: float) -> str:
    """Return the time left as the end of a note, or nothing while it is too early to tell."""
    if seconds < _SECONDS_BEFORE_ESTIMATE or not 0 < share_done < 1:
        return ""
    left = seconds * (1 / share_done - 1)
    return f", about {left / 60:.0f} min left" if left > 90 else f", about {left:.0f} s left"


class Stopwatch:
    """Adds up the seconds of a run, in all and by part."""

    def __init__(self) -> None:
        self._seconds = {"compile": 0.0, "sampling": 0.0, "total": 0.0}
        self._last = time.perf_counter()

    def lap(self, part: str = "total") -> dict[str, float]:
        """Count the time since the last lap towards this part and the total, and return all."""
        started, self._last = self._last, time.perf_counter()
        self.add(dict.fromkeys((part, "total"), self._last - started))
        return {name: round(x, 3) for name, x in self._seconds.items()}

    def add(self, more: dict[str, float]) -> None:
        self._seconds = {name: x + more.get(name, 0) for name, x in self._seconds.items()}
