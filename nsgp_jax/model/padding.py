"""Round the number of sites up to a few sizes, so that a new data set finds its programs compiled.

The extra sites repeat the first ones and have no observation, so they change no answer. They come
last, which leaves the variance field at the real sites as it was.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from nsgp_jax.core.frame import TIME, Frame
from nsgp_jax.core.part import CLASSES
from nsgp_jax.model.model import Model
from nsgp_jax.model.problem import Problem

_MOST = 512  # beyond this the extra algebra costs more than compiling does
_SMALL_SHP = 96
_BY_SITE = {"latent": 0.0, "site_nugget": 0.0, "noise_factor": 1.0}
_UNSIZED = ("time", "mean_", "beta_", "axes", "applied_axes", "lattice_", "spread")


def bucket(count: int) -> int:
    """Round up in steps of 16, or from 128 on to one of four sizes in each doubling. Each is an odd
    multiple of 8: rows whose length is a power of two collide in the processor's cache."""
    step = max(16, 2 ** (count.bit_length() - 3))
    return count + (8 - count) % step


def extra_sites(model: Model, frame: Frame) -> int | None:
    """Count the sites to add, or return None. Only one realisation is padded, since replicates
    have other sizes that vary too, and only under parts that do not look at the sites
    as a whole."""
    n, field = len(frame.coords), model.field
    if n > _MOST or len(frame.constants["times"]) > 1 or not model.solver.has_matrix:
        return None
    parts = (*model.parts[2:], model.variance, model.correlation, model.covariance or model.mean)
    suits = (
        all(type(part) in CLASSES.values() for part in parts)
        and all(name.startswith(_UNSIZED) for name in frame.constants)
        and not (model.on_lattice and set(model.columns) - {TIME, *model.mean.covariates})
        and not (field and (field.rank or not model.has_latent or model.jitter < 1e-10))
        and not _BY_SITE.keys() & {*model.fixed, *model.priors}
    )
    return bucket(n) - n if suits else None


def sites_to_add(model: Model, problem: Problem, method: str) -> int:
    """Count them for a fit. Samplers take far longer to run than to compile, and so do the small
    fits of SHP that are run by the thousand."""
    small_shp = model.has_latent and len(problem.frame.coords) <= _SMALL_SHP
    if method == "variational" or (method == "ml" and not small_shp):
        return extra_sites(model, problem.frame) or 0
    return 0


def with_more(array: Any, extra: int, value: float = 0) -> Any:
    """Lengthen the last axis."""
    array = np.asarray(array)
    return np.concatenate([array, np.full((*array.shape[:-1], extra), value, array.dtype)], -1)


def padded_frame(frame: Frame, extra: int) -> Frame:
    """Add sites, whose covariates keep the mean that the real ones have."""
    n = len(frame.coords)
    rows, usual = np.arange(n + extra) % n, np.mean(frame.covariates, axis=0, keepdims=True)
    if "spread" in frame.constants:
        frame = frame.with_constants(spread=frame.constants["spread"][rows])
    return frame._replace(
        coords=frame.coords[rows],
        covariates=np.concatenate([frame.covariates, usual.repeat(extra, axis=0)]),
        stencil=jax.tree.map(lambda a: np.asarray(a)[rows], frame.stencil),
    )


def padded(problem: Problem, extra: int) -> Problem:
    """Add sites that have no observation."""
    if not extra:
        return problem
    seen = problem.observations
    tables = {k: with_more(getattr(seen, k), extra) for k in ("complete", "gappy", "counts")}
    return Problem(padded_frame(problem.frame, extra), dataclasses.replace(seen, **tables))


def resized(params: dict[str, Any], change: int) -> dict[str, Any]:
    """Add sites to the parameters that have a number for each, or take the last ones away."""
    if not change:
        return params
    return params | {
        name: with_more(params[name], change, value) if change > 0 else params[name][..., :change]
        for name, value in _BY_SITE.items()
        if name in params
    }
