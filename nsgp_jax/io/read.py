"""Read observations and sites from users' files, pandas and xarray."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.core.groups import groups
from nsgp_jax.errors import InputError
from nsgp_jax.io import columns, headings, layouts, quantities, reshape
from nsgp_jax.io.assembly import assemble, histories_of, note_unobserved, rows_of
from nsgp_jax.io.layouts import Entries, Network
from nsgp_jax.io.options import Options, as_words
from nsgp_jax.io.places import Rows, build_sites, read_coordinates, site_names
from nsgp_jax.io.records import Expected
from nsgp_jax.io.scattered import has_own_times, own_times
from nsgp_jax.io.sources import Source, load_table
from nsgp_jax.io.table import Table, first_of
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
        covariates: Columns, of either table, that hold a number or a category for each site.
            In a long table with times, a number may vary in time.
        like: The data of a fit, whose projection, kind of coordinates and covariates to follow.
        options: Those below.

    Keyword Args:
        site_column, time_column, value_column: The headings of those columns. A time may be
            split over several, as in "date,hour".
        coord_columns: The headings of one to three plane coordinates.
        lonlat_columns: The headings of longitude and latitude, in that order.
        ignore_column: Headings to pass over.
        categorical: Covariates whose numbers are codes of categories, such as land cover.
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
    wanted = _covariates(covariates, model, given)
    planar = model is not None and model.crs is None
    named = [*columns.named_columns(given), *wanted]
    network = None
    if sites is not None:
        network = _network(load_table(sites, given, Expected(named), of_sites=True), given, planar)
    sited = set(network.names if network else ())
    table = load_table(source, given, Expected(named, sited, _axes(model)))
    if network and (flat := reshape.under_one_header(table, sited, given)):
        table, given = flat, replace(given, value_column=None)
    _check_named_columns(table, network, given)
    table = quantities.select_rows(table, given)

    by_site = layouts.site_columns(table, network, given) if network else {}
    roles = columns.assign_roles(table, given, planar=planar, reserved=by_site)
    if network and by_site and (roles.site is None or roles.value is None):
        if found := layouts.covariance_matrix(table, roles, by_site, network, given):
            kept, matrix = found
            note_unobserved(network.names, kept)
            names = [network.names[i] for i in kept]
            places = build_sites([rows_of(network, kept)], names, wanted, model, given)
            about: dict[str, Any] = {"name": given.name or "", "units": given.units or ""}
            try:
                return Data.from_covariance(places, matrix, given.sample_size or 0, **about)
            except InputError as error:
                raise InputError(f"{table.name}: {error}") from None
        entries = layouts.wide_entries(table, roles, by_site, network, given)
        return assemble(entries, network, wanted, like, given, wide=True)
    if given.sample_size is not None:
        raise InputError(
            f"{table.name}: --sample-size is for a covariance matrix, whose header lists the sites "
            "that --sites gives; leave it out for observations"
        )
    if by_site:
        roles = columns.assign_roles(table, given, planar=planar)
    if long := reshape.with_dates_in_rows(table, roles, wanted):
        table, roles = long, columns.assign_roles(long, given, planar=planar)
    if network and roles.site is not None:
        network = _matched(network, table.header[roles.site])
    value = columns.value_column(table, roles, wanted)
    entries = layouts.long_entries(table, roles, value, network, like, given)
    return assemble(entries, network, wanted, like, given, wide=False)


def read_sites(
    source: Source, *, covariates: Sequence[str] = (), like: Data | None = None, **options: Any
) -> Sites:
    """Read places to predict at: coordinates, and optionally names and covariates.

    There is a site for each row, but rows that repeat a site's name count once. If the
    fit's data have their own times, each row is a site with its time; if they have covariates
    that vary in time, the rows of a place give its histories.

    Args:
        source: A CSV, TSV, xlsx or NetCDF file, a pandas DataFrame, or an xarray object.
        covariates: Columns that hold a number or a category for each site.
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
    wanted = _covariates(covariates, model, given)
    table = load_table(
        source, given, Expected([*columns.named_columns(given), *wanted], (), _axes(model) or 2)
    )
    _check_named_columns(table, None, given)
    table = quantities.select_rows(table, given)
    check_limit("grid points", len(table))
    roles = columns.assign_roles(table, given, planar=model is not None and model.crs is None)
    site, names = np.arange(len(table)), None
    times = own_times(table, roles, like, given) if has_own_times(like) else None
    if roles.site is not None and times is not None:
        names = site_names(table, roles.site).tolist()
    elif roles.site is not None:
        codes, labels = pd.factorize(site_names(table, roles.site))
        site, names = codes, list(labels)
        if len(labels) < len(table):
            log.info("%s: its %d rows name %d sites", table.name, len(table), len(labels))
    elif roles.time and roles.coords and model is not None and model.histories:
        site = groups(*(read_coordinates(table, roles, given) + 0.0).T)
    histories = {}
    if roles.time and wanted and times is None:
        rows = np.arange(len(table))
        entries = Entries(table, roles, (), rows, site, np.zeros(len(table)), (), site)
        histories = histories_of(entries, np.arange(site.max() + 1), wanted, like, given)
    fixed = [name for name in wanted if name not in histories]
    places = build_sites([Rows(table, roles, site)], names, fixed, model, given, times)
    places.histories = histories
    return places


def _covariates(names: Sequence[str], like: Sites | None, options: Options) -> list[str]:
    wanted = [*(() if like is None else (*like.covariates, *like.histories)), *as_words(names)]
    keys = set(map(headings.key, wanted))
    wanted += [name for name in options.categorical if headings.key(name) not in keys]
    return list(dict.fromkeys(wanted))


def _axes(like: Sites | None) -> int | None:
    return None if like is None else 2 if like.crs else like.coords.shape[1]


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
