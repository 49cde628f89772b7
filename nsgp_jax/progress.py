"""Tell the user how far a long step has come, and how long it has left."""

import logging
import time

from nsgp_jax.threads import check_interrupt

logger = logging.getLogger(__name__)

_QUIET = 5.0  # seconds between lines


class Progress:
    """Counts the work of one step. A quick step says nothing."""

    def __init__(self, what: str, total: int) -> None:
        self.what, self.total, self.done = what, total, 0
        self.told, self.first = time.monotonic(), (0.0, 0)

    def advance(self, count: int = 1) -> None:
        """Record more work. `total` may be revised between calls. The first piece includes
        compilation, so the pace is that of the others."""
        check_interrupt()
        self.done, now = self.done + count, time.monotonic()
        if not self.first[1]:
            self.first = now, self.done
        elif now - self.told >= _QUIET and self.first[1] < self.done < self.total:
            pace = (now - self.first[0]) / (self.done - self.first[1])
            self.told, left = now, pace * (self.total - self.done)
            span = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            logger.info("  %s: %d%%, about %s left", self.what, 100 * self.done // self.total, span)
