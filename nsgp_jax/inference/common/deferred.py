"""A fit whose costlier attributes are worked out when they are first read."""

import dataclasses
import threading
from collections.abc import Callable

from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit, Outcome

# The outcome, after the first, that settles each attribute. The last settles all the others.
_STAGES = {"params": 1, "draws": 2, "weights": 2, "diagnostics": 2, "frame": 2}
_STAGES |= {"levels": 2, "level_fit": 2}
_LAST = 3


def deferred_fit(first: Outcome, assemble: Callable[[Outcome], Fit], **known: object) -> Fit:
    """Return a fit that has the `known` attributes, and follows `Outcome.then` for the others."""
    outcomes, fits, lock = [first], {}, threading.RLock()

    def attribute(name: str) -> object:
        stage = _STAGES.get(name, _LAST)
        with lock, on_host():
            while len(outcomes) <= stage:
                outcomes.append(outcomes[-1].then())  # type: ignore[misc]
            if stage not in fits:
                fits[stage] = assemble(outcomes[stage])
            return getattr(fits[stage], name)

    fit = object.__new__(Fit)
    waiting = {"params", *(field.name for field in dataclasses.fields(Fit))} - known.keys()
    vars(fit).update(known, _later=dict.fromkeys(waiting, attribute))
    return fit
