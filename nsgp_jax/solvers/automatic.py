"""The solver that picks one of the other two."""

from nsgp_jax.core.data import Data
from nsgp_jax.core.part import register
from nsgp_jax.errors import InputError
from nsgp_jax.limits import LIMITS
from nsgp_jax.solvers.base import LARGE_MODELS, Solver
from nsgp_jax.solvers.dense import Dense
from nsgp_jax.solvers.vecchia import Vecchia

MOST_DENSE = 500
"""Above this many sites, blocks are faster; see docs/large-data.md."""
_GAPS_A_SITE = 0.05  # blocks repeat their work for each time that has gaps


class Automatic(Dense):
    """Dense, unless blocks are faster and the model allows them."""

    def chosen(self, data: Data, exact: str | None) -> Solver:
        n, most = len(data.sites), LIMITS["sites"].most
        if exact and n > most:
            raise InputError(
                f"{exact} needs the whole matrix, and {n:,} sites is past its limit of {most:,}. "
                f"Instead, fit {LARGE_MODELS}"
            )
        gappy = (data.values != data.values).any(axis=1).sum()
        slower = n <= MOST_DENSE or (n <= most and gappy > _GAPS_A_SITE * n)
        return self if exact or slower else Vecchia()


register(Automatic, key="automatic", names={"auto": Automatic()}, plain=True)
