"""Simulation studies: grids of replicates, each described by one TOML file."""

from nsgp_jax.studies.config import Cell
from nsgp_jax.studies.results import Study, load_study
from nsgp_jax.studies.run import run_study

__all__ = ["Cell", "Study", "load_study", "run_study"]
