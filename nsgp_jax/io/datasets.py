"""The data sets that come with the package. Their terms are not those of the code."""

import os
from pathlib import Path

from nsgp_jax.atomic import atomic_path
from nsgp_jax.core.data import Data
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.io.read import read_data

__all__ = ["load_dataset"]

NAMES = ("colorado-precip", "midwest-ozone")
_FILES = ("observations.csv", "sites.csv", "CREDIT.txt", "observations.csv-metadata.json")


def load_dataset(name: str, *, covariates: tuple[str, ...] | list[str] = ()) -> Data:
    """Return "midwest-ozone" or "colorado-precip", which also has the covariate "elevation".

    Both come from the R package fields, under the GPL (version 2 or later). `nsgp data` prints
    their credit.

    Args:
        name: That of the set.
        covariates: Those to read too.

    Returns:
        The `Data`, projected to kilometres.

    Raises:
        InputError: There is no such set or covariate.

    Example:
        >>> ns.load_dataset("midwest-ozone").values.shape
        (89, 153)
    """
    folder = _folder(name)
    return read_data(folder / "observations.csv", sites=folder / "sites.csv", covariates=covariates)


def dataset_credit(name: str) -> str:
    """Return what a data set is, who made it, and its terms."""
    return (_folder(name) / "CREDIT.txt").read_text(encoding="utf-8")


def export_dataset(name: str, folder: str | os.PathLike[str]) -> list[Path]:
    """Copy a data set and its credit into a folder, unless that would replace a different file."""
    contents = {Path(folder, file): (_folder(name) / file).read_bytes() for file in _FILES}
    for path, content in contents.items():
        if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists and is different; move it, or choose another folder")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for path, content in contents.items():
        if not path.exists():
            with atomic_path(path) as temporary:
                temporary.write_bytes(content)
    return list(contents)


def _folder(name: str) -> Path:
    check_choice("data set", name, NAMES)
    return Path(__file__).parent / "bundled" / name
