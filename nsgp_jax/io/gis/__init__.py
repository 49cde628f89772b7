"""GIS formats. Their libraries are an extra, and are imported only when such a file is met."""

import importlib
from typing import Any

from nsgp_jax.errors import InputError

_SIGNATURES = {
    "GeoPackage": (b"SQLite format 3\0",),
    "shapefile": (b"\0\0\x27\x0a\0\0\0\0",),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Parquet": (b"PAR1\x15", b"PAR1\x16"),
}


def kind_of(start: bytes) -> str | None:
    """Name the format of a file that starts with these bytes, if it is a binary one of these."""
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)


def need(module: str, what: str) -> Any:
    """Import a library of the extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{what} needs {module.partition('.')[0]} ({error}); run pip install 'nsgp-jax[gis]'"
        ) from error


def damaged(name: str, kind: str, error: Exception) -> InputError:
    """Return the error for a file that its library cannot read."""
    reason = str(error.__cause__ or error).partition("\n")[0]
    return InputError(f"cannot read {name} as {kind} ({reason}); fetch or save it again")
