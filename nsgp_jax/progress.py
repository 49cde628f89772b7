"""Tell the user how far a long step has come, and how long it has left."""

import logging
import time

logger = logging.getLogger(__name__)

_QUIET = 5.0  # seconds between lines


class Progress:
    """Counts the work of one step. A quick step says nothing."""

    def __init__(self, what: str, total: int) -> None:
        self.what, self.total, self.done = what, total, 0
        self.began = self.told = time.monotonic()

    def advance(self, count: int = 1) -> None:
        """Record more work. `total` may be revised between calls."""
        self.done, now = self.done + count, time.monotonic()
        if now - self.told < _QUIET or self.done >= self.total:
            return
        self.told, left = now, (now - self.began) * (self.total / self.done - 1)
        span = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
        logger.info("  %s: %d%%, about %s left", self.what, 100 * self.done // self.total, span)
