"""From NetCDF and xarray to a table, by what the CF attributes say of each variable."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from nsgp_jax.core.headings import measured
from nsgp_jax.core.wild import wild
from nsgp_jax.errors import InputError
from nsgp_jax.io.calendars import decoded, on_our_calendar
from nsgp_jax.io.grid_mappings import ROTATED_AXES, is_rotated, mapping_names
from nsgp_jax.io.headings import HEADINGS, ROLE_OF, VAGUE_SITE_HEADINGS, key
from nsgp_jax.io.ncfile import open_netcdf
from nsgp_jax.io.ncgroups import ROOT, flattened
from nsgp_jax.io.options import Options
from nsgp_jax.io.table import Table
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")

_STANDARD_ROLES = {
    "longitude": "lon",
    "latitude": "lat",
    "time": "time",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
    "platform_id": "site",
    "platform_name": "site",
}
_VERTICAL = re.compile(r"height|depth|altitude")
_DEGREES = re.compile(r"deg(?:rees?)?[_ ]?(?:(?P<lon>e|east)|(?P<lat>n|north))", re.IGNORECASE)
_LENGTH = re.compile(r"[kc]?m|(kilo)?met(er|re)s?|ft|f(ee|oo)t|\S+ m", re.IGNORECASE)
# The units of something measured at a place and time: a ratio, a temperature or a share.
_MEASURED = re.compile(r".*(/|-[123]).*|kelvin|(deg(rees?)?[_ ]?|°)?([CFK]|[Cc]elsius)|pp[bm]v?|%")
_OUTSIDE = "lie outside its valid_range, valid_min or valid_max"
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
# What NetCDF leaves in a cell that was never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def table_from_netcdf(path: str, signature: bytes, options: Options) -> Table:
    """Read a NetCDF file, given its first four bytes."""
    # SciPy notices that a classic file is cut short, where the C library would read zeros.
    classic = signature in (b"CDF\x01", b"CDF\x02")
    undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        with ExitStack() as files:
            if classic:
                dataset = files.enter_context(xr.open_dataset(path, engine="scipy", **undecoded))
            else:
                root = files.enter_context(open_netcdf(path, "r"))
                undecoded["decode_coords"] = not root.groups
                groups = {
                    group.path: xr.open_dataset(xr.backends.NetCDF4DataStore(group), **undecoded)
                    for group in _walk(root)
                }
                dataset = (
                    flattened(groups, path, options.value_column) if root.groups else groups[ROOT]
                )
            return table_from_xarray(dataset, path, options, undecoded=True)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"cannot read {path} as NetCDF: {reason}") from None


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def table_from_xarray(
    source: Any, name: str, options: Options, *, undecoded: bool = False
) -> Table:
    """Flatten an array to the long layout, with the variables that share its dimensions.

    Args:
        undecoded: Its times are still the numbers of a file.
    """
    if isinstance(source, xr.DataTree):
        groups = {node.path: _as_stored(node.to_dataset(inherit=False)) for node in source.subtree}
        source = flattened(groups, name, options.value_column)
    if isinstance(source, xr.DataArray):
        title, unit = measured(source.name, source.attrs)
        source = source.assign_attrs(long_name=title, units=unit)
        source = source.to_dataset(name=options.value_column or "value")
    if not isinstance(source, xr.Dataset):
        raise InputError(
            f"cannot read a {type(source).__name__}; give a path, a pandas DataFrame or an "
            "xarray object, or pass arrays to Data"
        )
    if any(_PACKING & set(array.attrs) for array in source.variables.values()):
        source = xr.decode_cf(source, decode_times=False, decode_timedelta=False)
    source = _unragged(source, name)
    variables = {str(title): array for title, array in source.variables.items()}
    bounds = {array.attrs.get("bounds") for array in variables.values()}
    variables = {title: array for title, array in variables.items() if title not in bounds}
    if not any(array.ndim for array in variables.values()):
        raise InputError(f"{name} is empty")
    main = variables.get(options.value_column or "value")
    if main is None:
        main = max(variables.values(), key=lambda array: (array.ndim, array.size))
        if not source.data_vars:
            main = xr.Variable(tuple(source.sizes), np.broadcast_to(0, [*source.sizes.values()]))
    check_limit("observations", main.size)
    mappings = _grid_mappings(variables, main)
    variables = {t: array for t, array in variables.items() if set(array.dims) <= set(main.dims)}
    for title, array in variables.items():
        if is_rotated(mappings.get(title, {})):
            array = _as_rotated_axis(title, array)
        where = f"{name}, variable {title!r}"
        variables[title] = on_our_calendar(decoded(array, where) if undecoded else array, where)
    for dimension, size in main.sizes.items():
        role = ROLE_OF.get(key(dimension))
        if role in ("site", "time") and not _has_labels(variables, dimension, role):
            variables.setdefault(str(dimension), xr.Variable(dimension, np.arange(size)))
    words = _words(variables)
    header: list[str] = []
    columns, declared, units, described = [], {}, {}, {}
    for title, array in variables.items():
        role = ROLE_OF.get(words.get(title, key(title)))
        if not array.ndim and role is None:
            continue
        if role in (None, "value") or title == options.value_column:
            array = _without_invalid(array, f"{name}, variable {title!r}")
        if title in words:
            declared[len(header)] = words[title]
        if (unit := _attribute(array, "units")) not in ("", "1"):
            units[len(header)] = unit
        described[len(header)] = array.attrs | {"mapping": mappings.get(title)}
        header.append(title)
        columns.append(array.set_dims(dict(main.sizes)).transpose(*main.dims).values.ravel())
    labelling = frozenset(i for i, title in enumerate(header) if title not in source.data_vars)
    rows = np.arange(1, main.size + 1)
    return Table(name, header, columns, rows, None, declared, units, described, labelling)


def _as_stored(group: xr.Dataset) -> xr.Dataset:
    """Return a copy whose variables name their coordinates by an attribute, as a file's do."""
    group = group.copy()
    for array in group.data_vars.variables.values():
        names = [array.encoding.get("coordinates") or "", *map(str, group.coords)]
        array.attrs.setdefault("coordinates", " ".join(names))
    return group


def _grid_mappings(
    variables: Mapping[str, xr.Variable], main: xr.Variable
) -> dict[str, dict[str, Any]]:
    """Return the attributes of the grid mapping that applies to each variable, if one does.

    They are those that the main variable names; or else those that all the others agree on; or
    else those of the file's only mapping.
    """

    def named_by(array: xr.Variable) -> str:
        return _attribute(array, "grid_mapping") or array.encoding.get("grid_mapping", "")

    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    present = {title for title, array in variables.items() if marks & set(array.attrs)}
    choices = {named_by(main)} - {""} or set(map(named_by, variables.values())) - {""} or present
    if len(choices) != 1:
        return {}
    return {
        title: dict(variables[mapping].attrs)
        for mapping, coordinates in mapping_names(choices.pop()).items()
        if mapping in present
        for title in coordinates or variables
    }


def _as_rotated_axis(title: str, array: xr.Variable) -> xr.Variable:
    """Give an axis about a rotated pole its standard name, if only its name or `axis` shows it."""
    letter = {"rlon": "X", "rlat": "Y"}.get(key(title))
    if letter is None and not _DEGREES.fullmatch(_attribute(array, "units")):
        letter = _attribute(array, "axis").upper()
    if letter not in ("X", "Y") or "standard_name" in array.attrs:
        return array
    array = array.copy(deep=False)
    array.attrs = array.attrs | {"standard_name": ROTATED_AXES["XY".index(letter)]}
    return array


def _unragged(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Repeat what a CF ragged array says of each station for each of its observations."""
    for attribute in ("sample_dimension", "instance_dimension"):
        for title in [t for t, array in dataset.variables.items() if attribute in array.attrs]:
            array = dataset.variables[title]
            other, numbers = array.attrs[attribute], array.values.astype(float)
            counts = attribute == "sample_dimension"
            size = dataset.sizes.get(other, -1)
            most = np.nansum(numbers) if counts else np.nanmax(numbers, initial=0) + 1
            if array.ndim != 1 or (numbers < 0).any() or most > size:
                raise InputError(
                    f"{name}: variable {title!r} does not fit its {attribute}; correct it"
                )
            check_limit("observations", size if counts else array.size)
            if counts:
                station, sample = array.dims[0], other
                index = np.repeat(np.arange(array.size), np.nan_to_num(numbers).astype(int))
                used = np.arange(len(index))
            else:
                station, sample, used = other, array.dims[0], np.flatnonzero(~np.isnan(numbers))
                index = numbers[used].astype(int)
            dataset = dataset.drop_vars([title]).isel({sample: used}, missing_dims="ignore")
            own = [t for t, array in dataset.variables.items() if array.dims == (station,)]
            spread = {
                t: dataset.variables[t].to_base_variable().load()[xr.Variable(sample, index)]
                for t in own
            }
            dataset = dataset.drop_dims([station], errors="ignore").assign_coords(spread)
    return dataset


def _has_labels(variables: Mapping[str, xr.Variable], dimension: object, role: str) -> bool:
    """Say whether a variable gives a distinct name to each site or time along a dimension."""
    return any(
        array.dims == (dimension,) and len(set(array.values.tolist())) == array.size
        for title, array in variables.items()
        if ROLE_OF.get(key(title)) == role and key(title) not in VAGUE_SITE_HEADINGS
    )


def _attribute(array: xr.Variable, name: str) -> str:
    return str(array.attrs.get(name, "")).strip()


def _words(variables: Mapping[str, xr.Variable]) -> dict[str, str]:
    """Return the heading that a variable's attributes give it in place of its name; "" for none."""
    claims = {title: _claim(title, array) for title, array in variables.items()}
    words = {title: "" for title, claim in claims.items() if claim and not claim[0]}
    for role in HEADINGS:
        named = [t for t in variables if ROLE_OF.get(key(t)) == role and claims[t] is None]
        ranked = {
            title: (variables[title].ndim > 0, claim[1], key(title) == role, key(title) in ROLE_OF)
            for title, claim in claims.items()
            if claim and claim[0] == role
        }
        if role == "time":
            # Dates along another dimension, such as each station's first day, are not the times.
            axes = {variables[title].dims for title in named if variables[title].ndim}
            ranked = {
                title: rank
                for title, rank in ranked.items()
                if rank[1] > 1 or not axes or variables[title].dims in axes
            }
        if ranked:
            best = max(ranked, key=ranked.__getitem__)
            rivals = [*ranked, *(title for title in named if key(title) == role)]
            words |= dict.fromkeys(rivals, "") | {best: role}
    # An axis that only has a name is still the partner of one that has attributes.
    for role, partner in ("xy", "yx"):
        if role in words.values() and partner not in words.values():
            named = [t for t in variables if ROLE_OF.get(key(t)) == partner and t not in words]
            words |= dict.fromkeys(named[:1], partner)
    return words


def _claim(title: str, array: xr.Variable) -> tuple[str, int] | None:
    """Return the role that attributes give, or "" if they deny the name's, and their strength."""
    standard, units = _attribute(array, "standard_name"), _attribute(array, "units")
    named = ROLE_OF.get(key(title))
    if _attribute(array, "cf_role") == "timeseries_id":
        return "site", 4
    role = _STANDARD_ROLES.get(standard)
    degrees = _DEGREES.fullmatch(units)
    if role and not (degrees and standard.startswith("projection")):
        return role, 3
    if degrees:
        return str(degrees.lastgroup), 2
    if array.dtype.kind == "M":
        return "time", int(not standard)
    length = _LENGTH.fullmatch(units)
    if named in ("lon", "lat") and length:
        return "x" if named == "lon" else "y", 1
    if named in (None, "value", "site"):
        axis = _attribute(array, "axis").lower()
        return (axis, 0) if axis in ("x", "y") and length else None
    other = standard and not (named == "z" and _VERTICAL.fullmatch(standard))
    return ("", 0) if array.dims != (title,) and (other or _MEASURED.fullmatch(units)) else None


def _without_invalid(array: xr.Variable, where: str) -> xr.Variable:
    """Blank what CF calls missing and xarray leaves in: default fills, and the invalid range."""
    if array.dtype.kind not in "fiu":
        return array
    coding = array.encoding
    stored = np.dtype(coding.get("dtype", array.dtype))
    unsigned = stored.kind == "i" and str(coding.get("_Unsigned")).lower() == "true"
    stored = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    packed = "scale_factor" in coding or "add_offset" in coding
    scale, offset = float(coding.get("scale_factor", 1)), float(coding.get("add_offset", 0))
    values = array.values
    raw = (values.astype(float) - offset) / scale if packed else values
    raw = raw.round() if packed and stored.kind in "iu" else raw

    unwritten = np.zeros(values.shape, dtype=bool)
    fill = _DEFAULT_FILLS.get(stored.str[1:])
    own = coding.get("_FillValue")
    if fill is not None and (own is None or np.isnan(own)):
        unwritten = np.isclose(raw, float(fill), rtol=1e-6 * (stored.itemsize > 2), atol=0)
    if packed and stored.kind in "iu":
        limits = np.iinfo(stored)
        ends = np.isin(raw, [limits.max, *([limits.min, -limits.max] if limits.min else [])])
        unwritten |= ends & wild(np.where(unwritten, np.nan, raw))

    outside = np.zeros(values.shape, dtype=bool)
    for bound, past in zip(_valid_range(array.attrs), (np.less, np.greater), strict=True):
        if bound is None:
            continue
        if unsigned and bound.dtype.kind == "i" and bound < 0:
            bound = bound.astype(stored)
        # CF gives the range in packed units; one in floating point can only be unpacked.
        if packed and stored.kind in "iu" and bound.dtype.kind == "f":
            slack = abs(scale) / 2
            outside |= past(values, bound + (slack if past is np.greater else -slack))
        else:
            outside |= past(raw, bound.astype(stored) if stored.kind == "f" else bound)

    for mask, cause in ((unwritten, "hold a fill value"), (outside & ~unwritten, _OUTSIDE)):
        if mask.any():
            log.warning("%s: %d of the values %s; read as missing", where, mask.sum(), cause)
    missing = unwritten | outside
    return array.copy(data=np.where(missing, np.nan, values)) if missing.any() else array


def _valid_range(attrs: Mapping[Any, Any]) -> list[Any]:
    """Return the least and greatest valid values, each a NumPy number or None."""

    def numbers(name: str, count: int) -> list[Any]:
        given = attrs.get(name, ())
        if isinstance(given, str):
            given = np.array(re.findall(r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?", given), dtype=float)
        found = np.ravel(given)
        return list(found) if found.size == count and found.dtype.kind in "fiu" else []

    ends = [(numbers(name, 1) or [None])[0] for name in ("valid_min", "valid_max")]
    return numbers("valid_range", 2) or ends
