"""Nonstationary spatial Gaussian processes in JAX.

The public names are listed in `__init__.pyi` and load on first use, so that the command line
starts at once and `nsgp_jax.kernels` needs only JAX.
"""

import lazy_loader

from nsgp_jax import installation  # noqa: F401  # It notes the files before any other is read.
from nsgp_jax.lazy import with_real_cause

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = with_real_cause(_load, __all__)
