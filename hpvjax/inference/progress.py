"""Progress on standard error, and where the time went."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

Report = Callable[..., None]
_SECONDS_BETWEEN_LINES = 20


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Report]:
    """Yields `report(note, share_done=None)`. A log file gets an occasional line instead."""
    console = Console(stderr=True)
    live = shown and (console.is_terminal or console.is_jupyter)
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
            bar.update(task, note=note, completed=share_done and min(share_done, 0.999))
            if shown and not live and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                console.print(f"{title}: {note}", markup=False, highlight=False, soft_wrap=True)

        yield report


class Stopwatch:
    """Adds up seconds under names, on top of those from before a run was resumed."""

    def __init__(self, earlier: dict[str, float] | None = None) -> None:
        self._seconds = {"compile": 0.0, "sampling": 0.0, "total": 0.0} | (earlier or {})
        self._started = time.perf_counter()

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self._seconds[name] += time.perf_counter() - started

    @property
    def seconds(self) -> dict[str, float]:
        total = self._seconds["total"] + time.perf_counter() - self._started
        return {name: round(x, 3) for name, x in (self._seconds | {"total": total}).items()}
