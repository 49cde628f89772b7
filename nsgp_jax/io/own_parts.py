"""Whether the parts of a user's own, given back to a saved fit, are those that were fitted.

A file holds no code. It holds each such part's plain settings, which let a message name the one
that differs. It also holds what the model computes at some probes, which catches a difference
wherever it lies: in a closure, a global, an array or the code itself.
"""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from nsgp_jax.core.frame import Frame, Points
from nsgp_jax.errors import InputError
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.io.specs import is_own

_SITES = 200  # each gives three probes
_ANCHORS = 6  # the probes that every probe's covariance is taken with
_MOST_NUMBERS = 500  # kept of one setting
_REMEDY = "give the model exactly as it was fitted"


def own_parts(holder: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each part of the user's own in a model or an `Auto`, with its path there."""
    if isinstance(holder, eqx.Module) and is_own(holder):
        yield path, holder
    elif dataclasses.is_dataclass(holder):
        for field in dataclasses.fields(holder):
            yield from own_parts(getattr(holder, field.name), f"{path}.{field.name}".lstrip("."))


def settings_of(fit: Fit) -> dict[str, Any]:
    """Return the text and the numbers in the fields of the user's parts, by path."""
    return {
        name: setting
        for path, part in own_parts(fit.model)
        for name, setting in _settings(part, path)
    }


def probes_of(fit: Fit) -> dict[str, np.ndarray]:
    """Return some places, and what each piece of the model computes there."""
    frame = fit.frame
    rows = np.unique(np.linspace(0, len(frame.coords) - 1, _SITES).astype(int))
    sites = frame.coords[rows]
    between = (sites + np.roll(sites, 1, axis=0)) / 2
    beyond = frame.centre + 1.5 * (sites - frame.centre)
    probes = {
        "coords": np.concatenate([sites, between, beyond]),
        "covariates": np.tile(frame.covariates[rows], (3, 1)),
    }
    for piece, compute in _PIECES.items():
        with suppress(Exception):  # a part that fails away from the sites must not cost the fit
            probes[piece] = _evaluated(compute, fit, probes)
    return probes


def check_own_parts(fit: Fit, settings: dict[str, Any], probes: dict[str, np.ndarray]) -> None:
    """Refuse a fit whose model has other settings, or computes other numbers, than were saved."""
    given = settings_of(fit)
    for name in sorted(settings.keys() & given.keys()):
        if not _same_setting(given[name], settings[name]):
            raise InputError(
                f"the model given has {name} = {_brief(given[name])}, and the one that was fitted "
                f"had {_brief(settings[name])}; {_REMEDY}"
            )
    for piece, compute in _PIECES.items():
        if piece not in probes:
            continue
        try:
            computed = _evaluated(compute, fit, probes)
        except Exception as error:  # it is the user's code, with the saved parameters
            raise InputError(
                f"the {piece} of the model given fails with the saved parameters ({error!r}); "
                f"{_REMEDY}"
            ) from error
        if not _same_numbers(computed, probes[piece]):
            raise InputError(
                f"the {piece} of the model given computes other numbers than the one that was "
                f"fitted, so its code or something that it reads has changed; {_REMEDY}"
            )


def _settings(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Functions and other objects have no plain form, and are left to the probes."""
    if value is None or isinstance(value, str):
        yield path, value
    elif isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        if np.dtype(getattr(value, "dtype", float)).kind in "biuf":
            numbers = np.asarray(value, float).ravel()
            yield path, numbers[:: 1 + len(numbers) // _MOST_NUMBERS].tolist()
    elif isinstance(value, tuple | list) and all(isinstance(item, int | float) for item in value):
        yield from _settings(np.array(value, float), path)
    elif isinstance(value, tuple | list | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _settings(item, f"{path}[{key!r}]")
    elif isinstance(value, eqx.Module):
        for field in dataclasses.fields(value):
            yield from _settings(getattr(value, field.name, None), f"{path}.{field.name}")


def _same_setting(given: Any, saved: Any) -> bool:
    if not (isinstance(given, list) and isinstance(saved, list)):
        return bool(given == saved)
    # An array may have been made in single precision one time, and in double the other.
    return len(given) == len(saved) and np.allclose(given, saved, 2e-7, 0, equal_nan=True)


def _brief(setting: Any) -> str:
    if not isinstance(setting, list):
        return repr(setting)
    numbers = np.array(setting[0] if len(setting) == 1 else setting)
    return np.array2string(numbers, threshold=6, formatter={"float": "{:.8g}".format})


def _same_numbers(computed: np.ndarray, saved: np.ndarray) -> bool:
    """Allow for another machine's rounding, in proportion to how much the numbers vary."""
    finite = saved[np.isfinite(saved)]
    spread = np.median(np.abs(finite - np.median(finite))) if finite.size else 0.0
    tolerance = 1e-5 * spread + 1e-12
    return computed.shape == saved.shape and np.allclose(computed, saved, 1e-6, tolerance, True)


def _evaluated(
    compute: Callable[..., Any], fit: Fit, probes: dict[str, np.ndarray]
) -> Float[np.ndarray, "..."]:
    """Not compiled, since a compiled program would keep the globals that it first saw."""
    params = {name: values[0] for name, values in fit.draws.items()}
    coords = probes["coords"]
    with on_host():
        points = Points(jnp.asarray(coords), probes["covariates"], np.full(len(coords), -1))
        return np.asarray(compute(fit.model, params, fit.located, points), float)


def _warp(model: Any, params: Any, frame: Frame, points: Points) -> Any:
    """Relative to the first, or coordinates far from zero would hide a difference."""
    images = np.asarray(model.warp(params, frame, points.coords))
    return images - images[0]


def _covariance(model: Any, params: Any, frame: Frame, points: Points) -> Any:
    features = model.features(params, frame, points, model.warp(params, frame, points.coords))
    anchors = jax.tree.map(lambda a: a[_anchors(points)], features)
    return model.process.between(params, features, anchors)


def _variance(model: Any, params: Any, frame: Frame, points: Points) -> Any:
    known = model.log_variance(params, points.coords)[:, None]
    if model.field is None:
        return known
    images = model.warp(params, frame, points.coords)
    field = model.field.smooth_covariance(params, images, images[_anchors(points)])
    return jnp.hstack([known, field])


def _noise(model: Any, params: Any, frame: Frame, points: Points) -> Any:
    return jnp.add(*model.noise_at(params, frame, points))


def _mean(model: Any, params: Any, frame: Frame, points: Points) -> Any:
    """At the sites, where any covariates in time are known."""
    table = model.mean.at(params, frame, frame.points).ravel()
    return table[:: 1 + len(table) // _MOST_NUMBERS]


def _anchors(points: Points) -> np.ndarray:
    return np.linspace(0, len(points.coords) // 3 - 1, _ANCHORS).astype(int)


_PIECES = {
    "warp": _warp,
    "covariance": _covariance,
    "variance": _variance,
    "noise": _noise,
    "mean": _mean,
}
