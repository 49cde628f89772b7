"""The state of a long run, saved now and then so that it can go on after being killed."""

import hashlib
import logging
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nsgp_jax.atomic import atomic_path
from nsgp_jax.errors import InputError

SECONDS_BETWEEN = 15.0

logger = logging.getLogger(__name__)


class Checkpoint:
    """One file in `folder`, named by a digest of all that decides the run.

    Another run therefore never reads it or overwrites it. With no folder it does nothing.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, identity: Any) -> None:
        self.path, self.saved_at = None, time.monotonic()
        if folder is not None:
            if Path(folder).is_file():
                raise InputError(f"the checkpoint {folder} is a file; give a folder")
            leaves, structure = jax.tree.flatten(identity)
            digest = hashlib.sha256(str(structure).encode())
            for leaf in leaves:
                digest.update(np.asarray(leaf).tobytes())
            self.path = Path(folder) / f"chains-{digest.hexdigest()[:20]}.npz"

    def save(self, state: Any, *, force: bool = False) -> None:
        """Write the state, unless that was done a moment ago."""
        if self.path and (force or time.monotonic() - self.saved_at >= SECONDS_BETWEEN):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, *jax.tree.leaves(state))
            self.saved_at = time.monotonic()

    def restore(self, fresh: Any) -> Any:
        """Return the saved state, which has the structure of `fresh`, or else `fresh`."""
        if self.path is None or not self.path.exists():
            return fresh
        structure = jax.tree.structure(fresh)
        try:
            with np.load(self.path) as saved:
                leaves = [saved[f"arr_{i}"] for i in range(len(jax.tree.leaves(fresh)))]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            logger.warning("the checkpoint %s is damaged; starting again", self.path)
            return fresh
        logger.info("resuming from %s", self.path)
        return jax.tree.unflatten(structure, leaves)
