"""Read observations and sites from users' files, pandas and xarray."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.groups import groups
from nsgp_jax.core.labels import picked_names
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io import columns, headings, layouts, quantities
from nsgp_jax.io.layouts import Entries, Network
from nsgp_jax.io.options import Options, as_words
from nsgp_jax.io.places import Rows, build_sites, note_wild, site_names
from nsgp_jax.io.records import Expected
from nsgp_jax.io.sources import Source, load_table
from nsgp_jax.io.table import Table, first_of
from nsgp_jax.io.times import read_times, time_labels
from nsgp_jax.limits import check_limit

__all__ = ["read_data", "read_sites"]

log = logging.getLogger("nsgp_jax")


def read_data(
    source: Source,
    *,
    sites: "Source | None" = None,
    covariates: Sequence[str] = (),
    like: Data | None = None,
    **options: Any,
) -> Data:
    """Read observations: long, wide (a column a site), or a covariance matrix.

    Whatever is ambiguous raises `InputError`, which names the option that settles it by its
    command-line spelling: `--date-order dmy` is `date_order="dmy"` here.

    Args:
        source: A CSV, TSV, xlsx or NetCDF file, a pandas DataFrame, or an xarray object.
            A table may be compressed by gzip, bzip2, xz or zip.
        sites: A table of the sites' names and coordinates, in any of those forms.
        covariates: Columns, of either table, that hold one number a site.
        like: The data of a fit, whose projection, kind of coordinates and covariates to follow.
        options: Those below.

    Keyword Args:
        site_column, time_column, value_column: The headings of those columns. A time may be
            split over several, as in "date,hour".
        coord_columns: The headings of one to three plane coordinates.
        lonlat_columns: The headings of longitude and latitude, in that order.
        ignore_column: Headings to pass over.
        select: The rows of `source` to read, such as `{"parameter": "NO2"}` or `"parameter=NO2"`.
        missing: More marks for a missing value, such as -999.
        not_missing: Numbers that look like such marks but are real.
        censored: What to use for `<0.5`: "missing", "limit", "half" or "zero".
        repeats: For a site given twice at one time: "mean", "first" or "last"; or "keep", which
            makes a site of each row of a single realisation.
        date_order: "dmy" or "mdy".
        date_format: A `strptime` format, or "text" to keep the times as labels.
        decimal: "point" or "comma".
        encoding: The encoding of a text file that has no byte-order mark.
        sheet, sites_sheet: The workbook's sheet for `source`, and for `sites`.
        sample_size: The number of times behind a covariance matrix.
        crs: The projection for longitude and latitude; one is chosen by default.
        name, units: What was measured, in place of what the source says.

    Returns:
        The `Data`. Longitudes and latitudes are projected to kilometres.

    Raises:
        InputError: The source cannot be read, or could be read in more than one way.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"x": [0, 1, 2], "y": [0, 2, 1], "value": [3.5, 4.0, 2.5]})
        >>> print(ns.read_data(table).values)
        [[3.5 4.  2.5]]
    """
    given = Options(**options)
    model = None if like is None else like.sites
    wanted = _covariates(covariates, model)
    planar = model is not None and model.crs is None
    named = [*columns.named_columns(given), *wanted]
    network = None
    if sites is not None:
        network = _network(load_table(sites, given, Expected(named), of_sites=True), given, planar)
    table = load_table(source, given, Expected(named, set(network.names if network else ())))
    _check_named_columns(table, network, given)
    table = quantities.select_rows(table, given)

    by_site = layouts.site_columns(table, network, given) if network else {}
    roles = columns.assign_roles(table, given, planar=planar, reserved=by_site)
    if network and by_site and (roles.site is None or roles.value is None):
        if found := layouts.covariance_matrix(table, roles, by_site, network, given):
            kept, matrix = found
            _note_unobserved(network.names, kept)
            names = [network.names[i] for i in kept]
            places = build_sites([_rows_of(network, kept)], names, wanted, model, given)
            about: dict[str, Any] = {"name": given.name or "", "units": given.units or ""}
            try:
                return Data.from_covariance(places, matrix, given.sample_size or 0, **about)
            except InputError as error:
                raise InputError(f"{table.name}: {error}") from None
        entries = layouts.wide_entries(table, roles, by_site, network, given)
        return _assemble(entries, network, wanted, like, given, wide=True)
    if given.sample_size is not None:
        raise InputError(
            f"{table.name}: --sample-size is for a covariance matrix, whose header lists the sites "
            "that --sites gives; leave it out for observations"
        )
    if by_site:
        roles = columns.assign_roles(table, given, planar=planar)
    if network and roles.site is not None:
        network = _matched(network, table.header[roles.site])
    value = columns.value_column(table, roles, wanted)
    entries = layouts.long_entries(table, roles, value, network, like, given)
    return _assemble(entries, network, wanted, like, given, wide=False)


def read_sites(
    source: Source, *, covariates: Sequence[str] = (), like: Data | None = None, **options: Any
) -> Sites:
    """Read places to predict at: coordinates, and optionally names and covariates.

    There is a site for each row, but rows that repeat a site's name count once.

    Args:
        source: A CSV, TSV, xlsx or NetCDF file, a pandas DataFrame, or an xarray object.
        covariates: Columns that hold one number a site.
        like: The data of a fit, whose projection, kind of coordinates and covariates to follow.
        options: Those of `read_data`.

    Returns:
        The `Sites`.

    Raises:
        InputError: The source cannot be read, is ambiguous, or lacks what `like` needs.

    Example:
        >>> import pandas as pd
        >>> ns.read_sites(pd.DataFrame({"site": ["a", "b"], "x": [0, 1], "y": [0, 2]})).names
        ('a', 'b')
    """
    given = Options(**options)
    model = None if like is None else like.sites
    wanted = _covariates(covariates, model)
    table = load_table(source, given, Expected([*columns.named_columns(given), *wanted]))
    _check_named_columns(table, None, given)
    table = quantities.select_rows(table, given)
    check_limit("grid points", len(table))
    roles = columns.assign_roles(table, given, planar=model is not None and model.crs is None)
    site, names = np.arange(len(table)), None
    if roles.site is not None:
        codes, labels = pd.factorize(site_names(table, roles.site))
        site, names = codes, list(labels)
        if len(labels) < len(table):
            log.info("%s: its %d rows name %d sites", table.name, len(table), len(labels))
    return build_sites([Rows(table, roles, site)], names, wanted, model, given)


def _covariates(names: Sequence[str], like: Sites | None) -> list[str]:
    return list(dict.fromkeys([*(like.covariates if like else ()), *as_words(names)]))


def _check_named_columns(table: Table, network: Network | None, options: Options) -> None:
    """Refuse a heading that an option names and no table has."""
    for name in columns.time_names(table, options):
        headings.require(table, name, "--time-column")
    if options.value_column is not None:
        headings.require(table, options.value_column, "--value-column")
    for flag, names in (
        ("--site-column", as_words(options.site_column)),
        ("--coord-columns", options.coord_columns),
        ("--lonlat-columns", options.lonlat_columns),
    ):
        if network is None or any(headings.find(network.table, name) is None for name in names):
            for name in names:
                headings.require(table, name, flag)


def _network(table: Table, options: Options, planar: bool) -> Network:
    options = replace(options, value_column=None, time_column=None)
    roles = columns.assign_roles(table, options, planar=planar)
    column = 0 if roles.site is None and not table.header[0] else roles.site
    if column is None:
        raise headings.no_column(table, "no column 'site'; name it with --site-column")
    return Network(table, roles, _distinct_names(table, column))


def _matched(network: Network, heading: str) -> Network:
    """Name the sites by the column that the observations use, if the sites' table has it too."""
    column = headings.find(network.table, heading)
    if column is None:
        return network
    return network._replace(names=_distinct_names(network.table, column))


def _distinct_names(table: Table, column: int) -> list[str]:
    names = site_names(table, column)
    repeated = pd.Index(names).duplicated()
    if repeated.any():
        row = first_of(repeated)
        earlier = table.rows[first_of(names == names[row])]
        raise table.error(row, column, f"site {names[row]!r} is in row {earlier} too; list it once")
    return names.tolist()


def _rows_of(network: Network, kept: np.ndarray) -> Rows:
    return Rows(network.table.take(kept), network.roles, np.arange(len(kept)))


def _note_unobserved(names: Sequence[str], kept: np.ndarray) -> None:
    absent = [name for name in picked_names(names, np.delete(np.arange(len(names)), kept)) if name]
    if absent:
        log.info("sites with no observation are left out (%d): %s", len(absent), listing(absent))


def _assemble(
    entries: Entries,
    network: Network | None,
    covariates: Sequence[str],
    like: Data | None,
    options: Options,
    wide: bool,
) -> Data:
    """Lay the observations out as times by sites."""
    if not entries.value.size:
        raise InputError(f"{entries.table.name} has no observations: every value is missing")
    kept, site = _ranks(entries.site)
    _note_unobserved(entries.names, kept)
    names = picked_names(entries.names, kept)
    times, time = _time_axis(entries, len(kept), like, options, wide)
    if options.repeats == "keep" and times is None:
        order = np.argsort(site, kind="stable")
        counts = pd.Series(site[order]).groupby(site[order]).cumcount()
        names = [
            names[i] + f" ({n + 1})" * bool(n) for i, n in zip(site[order], counts, strict=True)
        ]
        kept, site = entries.site[order], np.argsort(order)
    shape = (1 if times is None else len(times), len(kept))
    check_limit("observations", shape[0] * shape[1])

    sources = [] if network is None else [_rows_of(network, kept)]
    if not wide:
        sources.append(Rows(entries.table.take(entries.row), entries.roles, site))
    places = build_sites(sources, names, covariates, None if like is None else like.sites, options)
    cell = time * shape[1] + site
    merged = pd.Series(entries.value, index=cell)
    observed = entries.table.take(entries.row) if entries.roles.spare else entries.table
    if not merged.index.is_unique:
        telling = quantities.telling_columns(observed, entries.roles.spare, cell)
        if options.repeats in (None, "keep") or quantities.mixed_columns(observed, telling):
            raise _repeat_error(entries, cell, None if times is None else times[time], telling)
        merged = merged.groupby(level=0).agg(options.repeats)
        differing = listing(repr(observed.header[column]) for column in telling)
        log.info(
            "%d repeated observations are merged (%s)%s",
            len(cell) - len(merged),
            options.repeats,
            f", though they differ in {differing}" if telling else "",
        )
    quantities.note_mixture(observed, entries.roles.spare)
    remedy = "correct it or, if it marks a missing value, give --missing"
    note_wild(entries.table, entries.row, entries.value, "", remedy)
    values = np.full(shape, np.nan)
    values.flat[merged.index.to_numpy()] = merged.to_numpy()
    about = quantities.name_and_units(observed, entries.columns, entries.roles.spare, options, wide)
    return Data(places, values[0] if times is None else values, times=times, **about)


def _ranks(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct positions in order, and where each is among them."""
    present = np.bincount(positions) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[positions]


def _time_axis(
    entries: Entries, sites: int, like: Data | None, options: Options, wide: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the times, or None for a single realisation, and each observation's position."""
    table, roles = entries.table, entries.roles
    single = None, np.zeros(len(entries.row), dtype=np.int64)
    if not roles.time and not wide:
        return single
    insisted = options.time_column is not None or (like is not None and like.replicated)
    if len(entries.row) == sites and not insisted:
        if roles.time:
            log.info(
                "%s: each site has one observation, so column %r is ignored and the values are "
                "one realisation",
                table.name,
                table.header[roles.time[0]],
            )
        return single
    rows, position = _ranks(entries.row)
    if not roles.time:
        return rows, position
    times, time = read_times(table.take(rows), _time_columns(entries, like, options), options)
    if len(entries.row) < 1.5 * sites and not insisted:
        log.warning(
            "%s: most sites are observed at only one time. If the values are one realisation, "
            "give --ignore-column %r",
            table.name,
            table.header[roles.time[0]],
        )
    return times, time[position]


def _time_columns(entries: Entries, like: Data | None, options: Options) -> tuple[int, ...]:
    """Add columns such as an hour to the time, if they tell a site's observations apart.

    Otherwise they only say when each day's sample was taken, and would part the sites of one day.
    """
    table, time = entries.table, entries.roles.time
    finer = time if options.time_column else columns.finer_time(table, entries.roles)
    if finer == time:
        return time
    if like is not None and like.times is not None and like.times.dtype.kind in "MU":
        labels = np.array(time_labels(like.times))
        marks = ["T", *(f" {headings.key(table.header[column])} " for column in finer)]
        yearly = len(time) == 1 and headings.word(table, time[0]) in ("year", "yr")
        if yearly or any(mark in labels[0] for mark in marks):
            return finer

    def count(parts: tuple[int, ...], *sites: np.ndarray) -> int:
        return groups(*sites, *(table.codes(column)[entries.row] for column in parts)).max() + 1

    most = count(finer, entries.site)
    if most == count(time, entries.site):
        return time
    while (
        finer[-1] not in time
        and count(finer[:-1], entries.site) == most
        and count(finer[:-1]) < count(finer)
    ):
        finer = finer[:-1]
    joined = listing(repr(table.header[column]) for column in finer)
    log.info("%s: the times are taken from columns %s", table.name, joined)
    return finer


def _repeat_error(
    entries: Entries, cell: np.ndarray, times: np.ndarray | None, telling: list[int]
) -> InputError:
    """Name a repeat, and the columns in which repeats differ."""
    second = first_of(pd.Index(cell).duplicated())
    earlier = entries.table.rows[entries.row[first_of(cell == cell[second])]]
    when = "" if times is None else f" at time {time_labels(times)[second]}"
    cause = f"site {entries.names[entries.site[second]]!r}{when} is in row {earlier} too"
    if times is None:
        remedy = (
            ", and there is no column of times. Name one with --time-column, or give --repeats "
            "mean|first|last|keep"
        )
    else:
        remedy = "; say which value to use with --repeats mean|first|last"
    if telling:
        observed = entries.table.take(entries.row)
        held, pick = quantities.describe_mixture(observed, telling)
        if quantities.mixed_columns(observed, telling):
            remedy = f". The table mixes quantities: {held}; {pick}"
        else:
            rules = "mean|first|last" + "|keep" * (times is None)
            remedy = (
                f", but {held}. Either {pick}; or name every column of the time with "
                f"--time-column; or, if the rows do measure the same thing, give --repeats {rules}"
            )
    return entries.table.error(entries.row[second], None, cause + remedy)
