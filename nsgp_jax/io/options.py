"""The reader's options. Each is also a flag: `date_order` is `--date-order`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from nsgp_jax.errors import InputError, check_choice

_CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
    "censored": ("missing", "limit", "half", "zero"),
    "repeats": ("mean", "first", "last", "keep"),
}
_LISTS = (
    *("coord_columns", "lonlat_columns", "ignore_column", "categorical", "covariate_raster"),
    *("select", "missing", "not_missing"),
)


@dataclass(kw_only=True)
class Options:
    """What the user has said about a file. `read_data` documents each option."""

    site_column: str | None = None
    time_column: str | None = None
    value_column: str | None = None
    coord_columns: Sequence[str] = ()
    lonlat_columns: Sequence[str] = ()
    ignore_column: Sequence[str] = ()
    categorical: Sequence[str] = ()
    covariate_raster: Sequence[str] = ()
    select: Sequence[str] = ()
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    censored: str | None = None
    repeats: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    layer: str | None = None
    sheet: str | None = None
    sites_sheet: str | None = None
    sample_size: int | None = None
    crs: str | None = None
    name: str | None = None
    units: str | None = None

    def __post_init__(self) -> None:
        if self.crs is not None:  # It may be an EPSG number, or pyproj's object.
            self.crs = str(self.crs)
        if self.decimal in (".", ","):
            self.decimal = "point" if self.decimal == "." else "comma"
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(f"--{name.replace('_', '-')}", getattr(self, name), choices)
        if isinstance(self.select, Mapping):
            wanted = self.select.items()
            self.select = [f"{name}={text}" for name, texts in wanted for text in as_words(texts)]
        for name in _LISTS:
            given = getattr(self, name)
            if isinstance(given, str) and name.endswith("_columns"):
                given = given.split(",")
            setattr(self, name, as_words(given))
        if not all("=" in condition for condition in self.select):
            raise InputError("--select takes a column and a value, such as parameter=NO2")
        if self.coord_columns and self.lonlat_columns:
            raise InputError("give --coord-columns or --lonlat-columns, not both")
        if len(self.coord_columns) > 3:
            raise InputError("--coord-columns takes one to three names, such as east,north")
        if len(self.lonlat_columns) not in (0, 2):
            raise InputError("--lonlat-columns takes two names, longitude first, such as X,Y")

    @property
    def merges_repeats(self) -> bool:
        """Whether the rows of a site at one time become one observation."""
        return self.repeats not in (None, "keep")


def as_words(given: Sequence[object] | float | None) -> tuple[str, ...]:
    """Return nothing, one item or several as a tuple of text."""
    if given is None:
        return ()
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return tuple(str(item).strip() for item in items)
