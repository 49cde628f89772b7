"""The data's name and units, as labels."""

import re

from nsgp_jax.core.data import Data
from nsgp_jax.report.page import plain_label

_LONGEST = 40


def value_label(data: Data, unnamed: str = "value") -> str:
    """Label the values, as in "ozone (ppb)"."""
    return _label(_short(data.name) or unnamed, data.units)


def sd_label(data: Data) -> str:
    """Label their standard deviation."""
    return _label(_of("standard deviation", _short(data.name)), data.units)


def variance_label(data: Data, transform: str, quantity: str = "variance") -> str:
    """Label a variance on the scale of a transform. That of a logarithm has no units."""
    name, units = _short(data.name), data.units
    if transform != "none":
        name = f"{transform} {name or 'values'}"
    if transform == "log1p" and units:  # which, unlike log, depends on them
        name += f" in {_short(units)}"
    squared = f"{units}²" if re.fullmatch(r"°?[^\W\d_²³¹]+|%", units) else units and f"({units})²"
    return _label(_of(quantity, name), {"none": squared, "sqrt": units}.get(transform, ""))


def _of(quantity: str, name: str) -> str:
    return f"{quantity} of {name}" if name else quantity


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def _label(text: str, units: str) -> str:
    """A long label takes two lines."""
    if units:
        text += "\n" if len(text + units) > _LONGEST else " "
        text += f"[{units}]" if "(" in units else f"({units})"
    return plain_label(text)
