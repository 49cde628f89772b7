"""Read observations and sites from users' files, pandas and xarray."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from nsgp_jax.core.data import Data, Sites
from nsgp_jax.errors import InputError
from nsgp_jax.io import bands, columns, headings, layouts, quantities, reshape, systems
from nsgp_jax.io.assembly import assemble, note_unobserved, rows_of
from nsgp_jax.io.depths import dropped_depth
from nsgp_jax.io.gis.geometry import located, points_in
from nsgp_jax.io.grid import Grid
from nsgp_jax.io.layouts import Network
from nsgp_jax.io.masks import Mask
from nsgp_jax.io.new_places import places_of
from nsgp_jax.io.options import Options, as_words
from nsgp_jax.io.places import build_sites, site_names
from nsgp_jax.io.sources import Source, load_table
from nsgp_jax.io.splitting import Expected
from nsgp_jax.io.table import Table, first_of
from nsgp_jax.io.times import are_seasons
from nsgp_jax.limits import check_limit
from nsgp_jax.progress import stage

if TYPE_CHECKING:
    from nsgp_jax.inference.common.result import Fit

__all__ = ["read_data", "read_sites"]

log = logging.getLogger("nsgp_jax")


@stage("reading")
def read_data(
    source: Source,
    *,
    sites: "Source | None" = None,
    covariates: Sequence[str] = (),
    like: "Data | Fit | None" = None,
    **options: Any,
) -> Data:
    """Read observations: long, wide (a column a site), or a covariance matrix.

    Whatever is ambiguous raises `InputError`, which names the option that settles it by its
    command-line spelling: `--date-order dmy` is `date_order="dmy"` here.

    Args:
        source: A CSV, TSV, xlsx, NetCDF, Parquet or GIS file; or pandas, geopandas or xarray.
            A table may be compressed by gzip, bzip2, xz or zip.
        sites: A table of the sites' names and coordinates, in any of those forms.
        covariates: Columns, of either table, that hold a number or a category for each site.
            In a long table with times, a number may vary in time.
        like: A fit or its data, whose projection, kind of coordinates and covariates to follow.
        options: Those below.

    Keyword Args:
        site_column, time_column, value_column: The headings of those columns. A time may be
            split over several, as in "date,hour".
        coord_columns: The headings of one to three plane coordinates.
        lonlat_columns: The headings of longitude and latitude, in that order.
        ignore_column: Headings to pass over.
        categorical: Covariates whose numbers are codes of categories, such as land cover.
        covariate_raster: GeoTIFF files whose bands give the covariates that the tables lack.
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
        sheet, layer: The workbook's sheet, or the GeoPackage's layer, for `source`.
        sites_sheet: Either, for `sites`.
        sample_size: The number of times behind a covariance matrix.
        crs: The coordinate system of x and y, such as "EPSG:32613", in its own unit. For
            longitude and latitude, the projection to use; one is chosen by default.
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
    data, errors = _followed(like)
    if data is not None and given.date_format is None and _has_seasons(data):
        given = replace(given, date_format="text")  # By itself, 2011-12 would be a month.
    try:
        return _observations(source, sites, covariates, data, given)
    except InputError:
        if data is None or errors is None:
            raise
    return _observations(source, sites, covariates, data.without_covariate(errors), given)


def _observations(
    source: Any, sites: Any, covariates: Sequence[str], like: Data | None, given: Options
) -> Data:
    model = None if like is None else like.sites
    wanted = _covariates(covariates, model, given)
    planar = model is not None and model.crs is None
    named = [*columns.named_columns(given), *wanted]
    network = None
    if sites is not None:
        table = _located(load_table(sites, given, Expected(named), of_sites=True), model, given)
        network = _network(table, given, planar)
        table, roles = systems.in_named_system(table, network.roles, model, given)
        network = Network(bands.with_sampled(table, roles, wanted, given), roles, network.names)
    sited = set(network.names if network else ())
    table = _located(load_table(source, given, Expected(named, sited, _axes(model))), model, given)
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
    roles = systems.horizontal(roles._replace(value=value), model, given)
    depth = dropped_depth(table, roles, wanted, network is not None, given)
    if not (network and network.roles.coords):
        table, roles = systems.in_named_system(table, roles, model, given)
        table = bands.with_sampled(table, roles, wanted, given)
    entries = layouts.long_entries(table, roles, value, network, depth, like, given)
    return assemble(entries, network, wanted, like, given, wide=False)


@stage("reading")
def read_sites(
    source: Source,
    *,
    covariates: Sequence[str] = (),
    like: "Data | Fit | None" = None,
    **options: Any,
) -> Sites:
    """Read places to predict at: coordinates, and optionally names and covariates.

    There is a site for each row, but rows that repeat a site's name count once. If the
    table and the fit both have times, each row is a site with its time; if the fit has covariates
    that vary in time, the rows of a place give its histories. A network's own sites need only
    their names.

    Args:
        source: A CSV, TSV, xlsx, NetCDF, Parquet or GIS file; or pandas, geopandas or xarray.
        covariates: Columns that hold a number or a category for each site.
        like: A fit or its data, whose projection, kind of coordinates and covariates to follow.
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
    where = read_places(source, covariates, like, None, Options(**options))
    return where.sites if isinstance(where, Grid) else where


def read_places(
    source: Any, covariates: Sequence[str], like: Any, mask: Mask | None, options: Options
) -> Sites | Grid:
    """Do as `read_sites`, within a mask if there is one, and keep the grid of a raster."""
    like, errors = _followed(like)
    model = None if like is None else like.sites
    wanted = _covariates(covariates, model, options)
    needed = [name for name in wanted if name != errors]
    named = [*columns.named_columns(options), *wanted]
    table = load_table(source, options, Expected(named, (), _axes(model) or 2))
    _check_named_columns(table, None, options)
    table = quantities.select_rows(table, options)
    check_limit("grid points", len(table))
    table = systems.with_assigned_system(table, options)
    if table.raster is not None:
        table = bands.with_lone_band_named(table, needed, options)
        table = table if mask is None else table.take(mask.inside(points_in(table), table.crs))
    table = located(table, model, options)
    roles = columns.assign_roles(table, options, planar=model is not None and model.crs is None)
    table, roles = systems.in_named_system(table, roles, model, options)
    table = bands.with_sampled(table, roles, wanted, options)
    if table.raster is not None:
        table, roles = bands.without_nodata(table, needed, options), roles._replace(site=None)
    try:
        sites = places_of(table, roles, wanted, like, options)
    except InputError:
        if errors is None:
            raise
        sites = places_of(table, roles, needed, like, options)
    if table.raster is not None:
        return Grid.of_raster(table.raster, table.rows - 1, sites)
    return sites if mask is None else sites.select(mask.holds(sites))


def _followed(like: Any) -> tuple[Data | None, str | None]:
    """Return the data to follow, and a fit's column of known errors, which new places may lack."""
    if like is None or isinstance(like, Data):
        return like, None
    if not hasattr(like, "model"):
        raise InputError(f"like is a {type(like).__name__}; give a fit, or its data")
    errors = like.model.nugget.errors
    return like.data, errors if like.model.columns.count(errors) == 1 else None


def _has_seasons(data: Data) -> bool:
    times = data.times
    return times is not None and times.dtype.kind == "U" and are_seasons(times.tolist())


def _located(table: Table, like: Sites | None, options: Options) -> Table:
    return located(systems.with_assigned_system(table, options), like, options)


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
