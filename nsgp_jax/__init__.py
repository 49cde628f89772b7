"""Nonstationary spatial Gaussian processes in JAX.

The public names are listed in `__init__.pyi` and load on first use, so that the command line
starts at once and `nsgp_jax.kernels` needs only JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
