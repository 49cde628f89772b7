"""How a fit ended. Traced code returns the number; users see the name."""

import enum


class Status(enum.IntEnum):
    """The outcome of a fit."""

    RUNNING = -1
    OK = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    NO_MODE = 4
    UNCONVERGED = 5
    DIVERGENT = 6

    @property
    def label(self) -> str:
        """The name that a fit reports."""
        return self.name.lower()


ADVICE = {
    "iteration_limit": "the search ran out of steps; try a simpler model or add a nugget",
    "stalled": "the search stopped where the objective still slopes; try a nugget or more jitter",
    "not_finite": "the covariance could not be factorised; add a nugget or more jitter",
    "no_mode": "the variance field has no clear mode; try a nugget, or the bayes method",
    "unconverged": "the chains do not agree yet; run more warm-up and draws, or add site effects",
    "divergent": "the sampler met regions that it cannot explore; add a nugget or tighter priors",
}
