"""Run a traceable function over the draws of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nsgp_jax.compiling import compiled
from nsgp_jax.core.frame import Frame
from nsgp_jax.core.parameters import Params
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.model.conditionals import is_scaled
from nsgp_jax.model.model import Model
from nsgp_jax.model.padding import padded_frame, resized, with_more
from nsgp_jax.prediction.conditional import (
    over_draws,
)
from nsgp_jax.solvers.base import Series
from nsgp_jax.solvers.serial import in_order, work_in_gaps


@compiled
def _map_draws(one: Callable, model: Model, frame: Frame, draws: tuple, *rest: Any) -> Any:
    return over_draws(model, lambda params: one(model, frame, params, *rest), *draws)


def map_draws(
    one: Callable, fit: Fit, draws: tuple[Params, ...], *rest: Any, frame: Frame | None = None
) -> Any:
    """Stack the traceable `one(model, frame, params, *rest)` over draws from `fit.thinned`. If it
    kriges, give it a `frame` from `fit.frame_for`."""
    with on_host():
        return jax.device_get(_map_draws(one, fit.model.shared(), frame or fit.frame, draws, *rest))


def with_extra_sites(
    extra: int | None, frame: Frame, series: Series, draws: tuple, hidden: np.ndarray | None = None
) -> tuple[Frame, Series, tuple, np.ndarray | None]:
    """Pad what kriging reads, as `model/padding.py` explains, and hide the sites that it adds."""
    if extra is None:
        return frame, series, draws, hidden
    hidden = np.zeros(len(frame.coords), bool) if hidden is None else hidden
    series = series._replace(values=with_more(series.values, extra))
    draws = tuple(resized(table, extra) for table in draws)
    return padded_frame(frame, extra), series, draws, with_more(hidden, extra, True)


def affordable_draws(fit: Fit, most: int) -> int:
    """Use fewer draws when each needs its own large factorisation."""
    varying = {name for name, values in (fit.bootstrap or fit.draws).items() if len(values) > 1}
    if varying <= {"latent"} and is_scaled(fit.model):
        return most
    if fit.model.solver.local:
        return min(most, 2 * max(8, 50_000 // len(fit.data.sites)))
    work = len(fit.data.sites) ** 3.0
    if fit.model.autocorrelation:  # each draw smooths the gaps of the whole record
        missing = np.isnan(fit.data.values)
        serial = in_order(missing, np.arange(len(missing)) * 1.0)
        work += work_in_gaps(serial.chained, serial)
    return min(most, 2 * max(10, int(2e9 / work)))
