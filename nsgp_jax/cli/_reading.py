"""The reader's flags, declared once for every command that reads a table."""

from pathlib import Path

from nsgp_jax.cli._flags import Command, Flag, with_flags

# The keyword of `read_data`: its type, its placeholder and its help.
_FLAGS: dict[str, Flag] = {
    "sites": (Path, "FILE", "A table of the sites' names and coordinates."),
    "site_column": (str, "NAME", "The column of site names."),
    "time_column": (str, "NAME", "The column of times, or several: date,hour."),
    "value_column": (str, "NAME", "The column of measurements."),
    "coord_columns": (str, "X[,Y[,Z]]", "The columns of plane coordinates."),
    "lonlat_columns": (str, "LON,LAT", "The columns of longitude and latitude."),
    "ignore_column": (list[str], "NAME", "A column to pass over. Repeatable."),
    "categorical": (list[str], "COLUMN", "A --covariate whose numbers are codes. Repeatable."),
    "covariate_raster": (list[str], "FILE", "A GeoTIFF to take covariates from. Repeatable."),
    "select": (list[str], "COLUMN=VALUE", "Read only such rows, as in parameter=NO2. Repeatable."),
    "missing": (list[str], "MARK", "A mark for a missing value, such as -999. Repeatable."),
    "not_missing": (list[str], "NUMBER", "A real number that looks like such a mark. Repeatable."),
    "censored": (str, "RULE", "What to use for <0.5: missing, limit, half or zero."),
    "repeats": (str, "RULE", "For a site given twice at one time: mean, first, last or keep."),
    "date_order": (str, "dmy|mdy", "Whether 01/02/2024 has the day or the month first."),
    "date_format": (str, "FORMAT", "The form of the dates, such as %d/%m/%y; or text."),
    "decimal": (str, "point|comma", "The decimal mark."),
    "encoding": (str, "NAME", "The text encoding, such as cp1251."),
    "layer": (str, "NAME", "The layer of a GeoPackage."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "sites_sheet": (str, "NAME", "The sheet or layer of --sites."),
    "sample_size": (int, "N", "The number of times behind a covariance matrix."),
    "crs": (
        str,
        "CRS",
        "The system of x,y, such as EPSG:32613. For lon,lat, a projection or sphere.",
    ),
    "name": (str, "TEXT", "What was measured. By default, the heading of the values."),
    "units": (str, "TEXT", "Its units. By default, those that the file states."),
}
_MASK: dict[str, Flag] = {
    "mask": (Path, "FILE", "Polygons, outside which places are left out."),
    "mask_layer": (str, "NAME", "The layer of the --mask GeoPackage."),
}
_SITE_FLAGS = (
    "site_column",
    "time_column",
    "coord_columns",
    "lonlat_columns",
    "crs",
    "ignore_column",
    "select",
    "missing",
    "not_missing",
    "date_order",
    "date_format",
    "decimal",
    "encoding",
    "sheet",
    "layer",
    "covariate_raster",
)


def with_reading(command: Command) -> Command:
    """Replace a command's `reading` argument by flags, for `read_data(path, **reading)`."""
    return with_flags(command, "reading", _FLAGS)


def with_site_reading(command: Command) -> Command:
    """Replace a command's `reading` argument by the flags of places, for `open_places`."""
    return with_flags(command, "reading", _MASK | {name: _FLAGS[name] for name in _SITE_FLAGS})
