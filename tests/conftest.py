"""Settings shared by every test."""

import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NSGP_CACHE_DIR", "off")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings

import shapes

# The layers above these take users' files and flags, and hold few arrays.
CHECKED = "kernels core parts solvers model inference prediction fitting evaluate"
shapes.enforce_in(CHECKED.split())

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _room_for_programs():
    """The package drops only its own programs when memory maps run short. These are the tests'."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    """Double precision, for tests that call the traceable layer directly."""
    with jax.enable_x64(True):
        yield
