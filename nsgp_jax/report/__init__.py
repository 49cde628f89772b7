"""Figures and the HTML report."""

import lazy_loader

from nsgp_jax.lazy import with_real_cause

_load, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plots"])
__getattr__ = with_real_cause(_load, __all__)
