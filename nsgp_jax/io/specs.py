"""A model as plain JSON, for saved fits. Only registered parts and NumPyro's plain
distributions are ever built from a file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from nsgp_jax.core.part import CLASSES
from nsgp_jax.errors import InputError
from nsgp_jax.model.model import Model

PRIORS = (
    *("Beta", "Cauchy", "Chi2", "Exponential", "Gamma", "HalfCauchy", "HalfNormal"),
    *(
        "InverseGamma",
        "Laplace",
        "LogNormal",
        "LogUniform",
        "Normal",
        "StudentT",
        "Uniform",
        "Weibull",
    ),
)


def _classes() -> dict[str, Any]:
    return {"model": Model, **CLASSES}


def is_own(part: eqx.Module) -> bool:
    """Say whether a part is the user's own, which a file can only name."""
    return type(part) not in _classes().values()


def encode(value: Any) -> Any:
    """Describe a model, or any piece of one."""
    if isinstance(value, dist.Distribution):
        name = type(value).__name__
        if name not in PRIORS:
            return {"other_prior": name}
        arguments = {key: np.asarray(getattr(value, key)).tolist() for key in value.arg_constraints}
        return {"prior": name, "arguments": arguments}
    if isinstance(value, eqx.Module):
        if is_own(value):
            return {"custom": type(value).__name__}
        names = [name for name, part in _classes().items() if type(value) is part]
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        fields = {k: v for k, v in fields.items() if v or k not in getattr(value, "implied", ())}
        fields = value.arguments() if isinstance(value, Model) else fields
        return {"part": names[0], "arguments": {k: encode(v) for k, v in fields.items()}}
    if isinstance(value, dict):
        return {"entries": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    return np.asarray(value).tolist()


def decode(spec: Any, own_parts: Mapping[str, Any] | None = None) -> Any:
    """Build what `encode` described, with the user's `own_parts` by the names of their classes. A
    prior of another kind is left out: no use of a finished fit depends on it."""
    if not isinstance(spec, dict):
        return tuple(spec) if isinstance(spec, list) else spec
    if "custom" in spec:
        if own_parts and spec["custom"] in own_parts:
            return own_parts[spec["custom"]]
        raise InputError(
            f"the fit's model has a part of your own, {spec['custom']}, which a file cannot hold; "
            "open it in Python with ns.load(path, model=your_model)"
        )
    if "entries" in spec:
        entries = spec["entries"].items()
        return {
            k: decode(v) for k, v in entries if not (isinstance(v, dict) and "other_prior" in v)
        }
    if "prior" in spec:
        arguments = {key: np.asarray(value) for key, value in spec["arguments"].items()}
        return getattr(dist, PRIORS[PRIORS.index(spec["prior"])])(**arguments)
    return _classes()[spec["part"]](
        **{key: decode(value, own_parts) for key, value in spec["arguments"].items()}
    )
