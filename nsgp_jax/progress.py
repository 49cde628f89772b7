"""Tell the user which step is running, how far it has come, and how long it has left."""

import itertools
import logging
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from nsgp_jax.threads import check_interrupt

logger = logging.getLogger(__name__)
PATIENCE = 2.0  # seconds before a step is shown
_QUIET = 5.0  # seconds between lines

_steps: "weakref.WeakValueDictionary[int, Progress]" = weakref.WeakValueDictionary()
_numbers = itertools.count()


class Progress:
    """Counts the work of one step, which is over when that is done or its block is left. A step
    without a `total` shows the time that it has taken."""

    def __init__(self, what: str, total: int = 0) -> None:
        self.what, self.total, self.done = what, total, 0
        self.began, self.first, self.ends = time.monotonic(), (0.0, 0), 0.0
        self.number = next(_numbers)
        _steps[self.number] = self

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        _steps.pop(self.number, None)
        display.clear()

    def advance(self, count: int = 1) -> None:
        """Record more work. `total` may be revised between calls. The first piece includes
        compilation, so the pace is that of the others."""
        check_interrupt()
        self.done, now = self.done + count, time.monotonic()
        if not self.first[1]:
            self.first = now, self.done
        elif self.done > self.first[1]:
            pace = (now - self.first[0]) / (self.done - self.first[1])
            self.ends = now + pace * (self.total - self.done)
        if self.done >= self.total:
            display.clear()
        display.refresh()

    def describe(self) -> str:
        """Give the share that is done and the time left, or else the time so far."""
        now = time.monotonic()
        if self.ends <= now:
            share = f"{100 * self.done // self.total}%, " if self.done else ""
            return f"{self.what}: {share}{_span(now - self.began)} so far"
        return f"{self.what}: {100 * self.done // self.total}%, about {_span(self.ends - now)} left"


@contextmanager
def stage(what: str) -> Iterator[None]:
    """Decorate a function that is one step, whose work cannot be counted."""
    with Progress(what):
        yield


def _span(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


class Display:
    """Shows the running steps: as a log line now and then, or through `draw` if that is set.

    `draw` is given a line of text, empty to wipe it, and the share of the work that is done.
    """

    def __init__(self) -> None:
        self.draw: Callable[[str, float | None], None] | None = None
        self.told = 0.0

    def clear(self) -> None:
        """Make way for other output."""
        if draw := self.draw:
            draw("", None)

    def refresh(self) -> None:
        """Show the outermost step that knows its time left, and name the innermost."""
        now, draw = time.monotonic(), self.draw
        if now - self.told < (0.1 if draw else _QUIET):
            return
        alive = (step for reference in _steps.valuerefs() if (step := reference()))
        steps = [step for step in alive if not 0 < step.total <= step.done]
        if not steps or now - steps[0].began < PATIENCE:
            return self.clear()
        main, self.told = max(steps, key=lambda step: (step.ends > now, step.total > 0)), now
        text = main.describe() + f" ({steps[-1].what})" * (steps[-1].what != main.what)
        if draw:
            draw(text, main.done / main.total if main.total else None)
        else:
            logger.info("  %s", text)


display = Display()
