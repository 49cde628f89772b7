"""From a table's observations to `Data`: the axis of times, repeats, and histories."""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from nsgp_jax.core.data import Data, History
from nsgp_jax.core.groups import firsts, groups
from nsgp_jax.core.labels import picked_names
from nsgp_jax.errors import InputError, listing
from nsgp_jax.io import columns, headings, quantities
from nsgp_jax.io.covariates import read_covariate, read_history, varies
from nsgp_jax.io.layouts import Entries, Network
from nsgp_jax.io.numbers import MISSING
from nsgp_jax.io.options import Options
from nsgp_jax.io.places import Rows, build_sites, note_wild
from nsgp_jax.io.scattered import has_own_times, is_scattered, own_times
from nsgp_jax.io.table import first_of
from nsgp_jax.io.times import read_times, time_labels
from nsgp_jax.limits import check_limit

log = logging.getLogger("nsgp_jax")

_FEW_MORE = 1.25


def rows_of(network: Network, kept: np.ndarray) -> Rows:
    """Return the rows of some sites of a network."""
    return Rows(network.table.take(kept), network.roles, np.arange(len(kept)))


def note_unobserved(names: Sequence[str], kept: np.ndarray) -> None:
    """Name the sites that are not kept."""
    absent = [name for name in picked_names(names, np.delete(np.arange(len(names)), kept)) if name]
    if absent:
        log.info("sites with no observation are left out (%d): %s", len(absent), listing(absent))


def assemble(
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
    note_unobserved(entries.names, kept)
    names = picked_names(entries.names, kept)
    table, roles = entries.table, entries.roles
    times, time, histories = None, np.zeros(len(site), dtype=np.int64), {}
    time_columns = roles.time and time_columns_of(entries, like, options)
    observation = _observations(entries, time_columns, options)
    distinct = firsts(observation)
    if _is_replicated(entries, distinct, len(kept), like, options, wide):
        columns.note_joined_time(table, time_columns, options)
        times, time = _time_axis(entries, time_columns, options)
        insisted = options.time_column is not None or (like is not None and like.replicated)
        if roles.time and len(distinct) < 1.5 * len(kept) and not insisted:
            log.warning(
                "%s: most sites are observed at only one time. If the values are one realisation, "
                "give --ignore-column %r",
                table.name,
                table.header[roles.time[0]],
            )
        free = [c for c in covariates if not network or headings.find(network.table, c) is None]
        histories = histories_of(entries, kept, free, like, options, time_columns)
    elif len(distinct) > len(kept) and (
        options.repeats == "keep" or (has_own_times(like) and roles.time)
    ):
        # Each observation becomes a site, and a name's later ones are numbered.
        order = np.argsort(site[distinct], kind="stable")
        owner = site[distinct][order]
        earlier = pd.Series(owner).groupby(owner).cumcount()
        names = [
            f"{names[i]} ({n + 1})" if n else names[i] for i, n in zip(owner, earlier, strict=True)
        ]
        kept = kept[owner]
        site = np.argsort(order)[observation]
    shape = (1 if times is None else len(times), len(kept))
    check_limit("observations", shape[0] * shape[1])

    sources = [] if network is None else [rows_of(network, kept)]
    observed, moments = table.take(entries.row) if roles.spare or not wide else table, None
    if not wide:
        sources.append(Rows(observed, roles, site))
    if times is None and len(distinct) == len(kept):
        merging = len(distinct) < len(site)
        once = table.take(entries.row[distinct]) if wide or merging else observed
        moments = own_times(once, roles, like, options)
        moments = None if moments is None else moments[np.argsort(site[distinct], kind="stable")]
    fixed = [name for name in covariates if name not in histories]
    places = build_sites(
        sources, names, fixed, None if like is None else like.sites, options, moments
    )
    places.histories = histories
    cell = time * shape[1] + site
    merged = pd.Series(entries.value, index=cell)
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


def _observations(entries: Entries, time_columns: tuple[int, ...], options: Options) -> np.ndarray:
    """Number the entries from 0, with one number for those that `--repeats` will merge."""
    if not (options.merges_repeats and time_columns):
        return np.arange(len(entries.row))
    moments = (entries.table.codes(column)[entries.row] for column in time_columns)
    return groups(entries.site, *moments)


def _is_replicated(
    entries: Entries,
    distinct: np.ndarray,
    sites: int,
    like: Data | None,
    options: Options,
    wide: bool,
) -> bool:
    if not (entries.roles.time or wide) or has_own_times(like):
        return False
    if len(distinct) > sites or (like is not None and like.replicated):
        return True
    if options.time_column is None:
        return False
    return wide or not is_scattered(
        entries.table.take(entries.row[distinct]),
        entries.roles,
        entries.site[distinct],
        like,
        options,
    )


def _time_axis(
    entries: Entries, time_columns: tuple[int, ...], options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and each observation's position among them."""
    rows, position = _ranks(entries.row)
    if not time_columns:
        return rows, position
    times, time = read_times(entries.table.take(rows), time_columns, options)
    return times, time[position]


def histories_of(
    entries: Entries,
    kept: np.ndarray,
    covariates: Sequence[str],
    like: Data | None,
    options: Options,
    time_columns: tuple[int, ...] = (),
) -> dict[str, History]:
    """Read those covariates of a long table that vary in time, in rows with no value too."""
    own = None if like is None else like.sites
    free = [name for name in covariates if own is None or name not in own.covariates]
    found = {name: c for name in free if (c := headings.find(entries.table, name)) is not None}
    if not found or entries.row_sites is None:
        return {}
    table, site = entries.table, pd.Index(kept).get_indexer(entries.row_sites)
    moments = pd.Series(table.labels(entries.roles.time[0]))
    blanks = [text for text in moments.unique() if text.casefold() in MISSING]
    timed = ~moments.isin(blanks).to_numpy()
    timed[entries.row] = True
    rows = np.flatnonzero((site >= 0) & timed)

    def differs(name: str, among: np.ndarray) -> bool:
        return varies(
            site[among], read_covariate(table.take(among), found[name], name, own, options)[0]
        )

    varying = []
    for name in found:
        if (own is not None and name in own.histories) or differs(name, entries.row):
            varying.append(name)
        elif len(rows) > len(entries.row):
            with suppress(InputError):  # What a row with no value holds is then of no use.
                varying += [name] * differs(name, rows)
    if not varying:
        return {}
    table, histories = table.take(rows), {}
    if not time_columns:
        time_columns = time_columns_of(entries, like, options)
        columns.note_joined_time(table, time_columns, options)
    times, time = read_times(table, time_columns, options)
    check_limit("observations", len(times) * len(kept))
    for name in varying:
        numbers, levels = read_covariate(table, found[name], name, own, options)
        if levels is not None:
            raise InputError(
                f"{table.name}: covariate {name!r} is a category that changes in time, and only "
                "numbers may; give a column of 0 and 1 for each of its levels but one"
            )
        if entries.columns:
            for row in np.flatnonzero(np.isnan(numbers) & np.isin(rows, entries.row))[:1]:
                cause = (
                    "it varies in time and is missing beside a value; fill it in or delete the row"
                )
                raise table.error(row, found[name], cause)
        known = np.flatnonzero(~np.isnan(numbers))
        note_wild(table, known, numbers[known], f", column {name!r}", "check it")
        cell = time * len(kept) + site[rows]
        histories[name] = read_history(table, found[name], numbers, times, cell, len(kept), options)
    return histories


def time_columns_of(entries: Entries, like: Data | None, options: Options) -> tuple[int, ...]:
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
    # A few duplicates, sampled later in the day, are no reason to part the sites of every day.
    few_parted = most < _FEW_MORE * count(time, entries.site)
    return time if few_parted and count(finer) > 2 * count(time) else finer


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
    by_depth = entries.depth is not None and entries.depth.parts_rows
    if entries.depth and by_depth and not quantities.mixed_columns(entries.table, telling):
        rules = "mean|first|last|keep" if times is None else "mean|first|last"
        remedy = f". {entries.depth.remark}; or give --repeats {rules}"
        if telling:
            held = quantities.describe_mixture(entries.table.take(entries.row), telling)[0]
            remedy = f", but {held}{remedy}"
    elif telling:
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
