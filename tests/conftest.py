"""Settings shared by every test."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NSGP_CACHE_DIR", "off")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

# The layers above these take users' files and flags, and hold few arrays.
CHECKED = "kernels core parts solvers model inference prediction fitting evaluate"
install_import_hook([f"nsgp_jax.{layer}" for layer in CHECKED.split()], "shapes.check")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Double precision, for tests that call the traceable layer directly."""
    with jax.enable_x64(True):
        yield
