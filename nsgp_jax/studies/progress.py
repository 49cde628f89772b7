"""Progress on standard error: a bar on a terminal, occasional lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

QUIET_SECONDS = 60

logger = logging.getLogger(__name__)


@contextmanager
def show_progress(done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each number of replicates that has just finished."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield _Lines(done, total).advance
        return
    columns = (
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("replicates"),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
    )
    with bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda count: bar.advance(task, count)


class _Lines:
    """Log a line at each tenth of the work, and after each quiet minute."""

    def __init__(self, done: int, total: int) -> None:
        self.done, self.total = done, total
        self.started = self.spoke = time.monotonic()

    def advance(self, count: int) -> None:
        tenth, now = 10 * self.done // self.total, time.monotonic()
        self.done += count
        if 10 * self.done // self.total > tenth or now - self.spoke > QUIET_SECONDS:
            self.spoke = now
            elapsed = timedelta(seconds=round(now - self.started))
            logger.info("%d of %d replicates after %s", self.done, self.total, elapsed)
