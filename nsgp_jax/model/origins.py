"""What a mean's coefficients are measured from.

The design is centred on the data, so the same coefficients give another mean on other data.
"""

import numpy as np

from nsgp_jax.core.data import Data
from nsgp_jax.core.frame import Frame
from nsgp_jax.model.model import Model
from nsgp_jax.parts.means import Mean


def origin_caption(mean: Mean, data: Data, frame: Frame) -> str | None:
    """Say where the intercept is the mean, unless that is everywhere."""
    if not (centre := _centre(mean, data, frame)):
        return None
    if mean.kind == "zero":
        return f"The mean's terms are measured from the centre of the data: {centre}."
    waves = ", apart from the harmonics," if mean.harmonics else ""
    return f"The intercept is the mean{waves} at the centre of the data: {centre}."


def fixed_mean_note(model: Model, data: Data, frame: Frame) -> str | None:
    """Say that given coefficients are read against these data, if that changes their meaning."""
    if "beta" in model.fixed and model.fixed["beta"].any():
        given = "The fixed beta"
    elif "beta" in model.priors and model.priors["beta"].shape():
        given = "The prior of beta"
    else:
        return None
    origins = []
    if centre := _centre(model.mean, data, frame):
        origins.append(f"the centre of these data ({centre})")
    if model.mean.regions:
        origins.append("regions that are centred among these sites")
    if not origins:
        return None
    return (
        f"{given} refers to {' and '.join(origins)}. Coefficients from a fit to other data refer "
        "to that fit's own, which its summary gives, so they do not give the same mean here."
    )


def _centre(mean: Mean, data: Data, frame: Frame) -> str:
    """Give the value of each variable at which its terms vanish. Site levels absorb any shift."""
    if mean.kind == "site":
        return ""
    values = []
    if mean.kind in ("linear", "quadratic"):
        unit = " km" if data.sites.crs else ""
        for axis, centre, coords in zip("xyz", frame.centre, frame.coords.T, strict=False):
            values.append(f"{axis} = {_digits(centre, coords.std())}{unit}")
        if data.sites.crs:
            values[-1] += f" in the projection {data.sites.crs}"
    for column, name in enumerate(mean.covariates):
        if name not in dict(mean.levels):
            covariate = frame.covariates[:, column]
            values.append(f"{name} = {_digits(covariate.mean(), covariate.std())}")
        elif level := mean.base_level(name):
            values.append(f"{name} = {level!r}")
    if mean.trend:
        values.append(f"time = {_middle_time(mean, data, frame)}")
    for column, name in enumerate(mean.changing):
        values.append(f"{name} = {frame.constants['history_means'][column]:.7g}")
    return ", ".join(values)


def _middle_time(mean: Mean, data: Data, frame: Frame) -> str:
    middle = float(frame.constants["time_centre"])
    times = np.asarray(data.sites.times if mean.own_times else data.times)
    if times.dtype.kind != "M":
        return _digits(middle, np.std(times))
    return str(np.datetime64(round(middle * 86_400), "s")).removesuffix("T00:00:00")


def _digits(centre: float, spread: float) -> str:
    """Give a centre to about a ten-thousandth of the spread, however far it is from zero."""
    places = 4 - int(np.floor(np.log10(spread))) if spread > 0 else 4
    return f"{round(float(centre), places) + 0.0:.15g}"
