"""Arrange a study's statistics as the tables and box plots that people read."""

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Sequence

from nsgp_jax.report.study import Box, Panel, Section
from nsgp_jax.studies.config import Config
from nsgp_jax.studies.schema import describe
from nsgp_jax.studies.summary import Entry, Results, Table, is_binary
from nsgp_jax.studies.table_specs import STATISTICS, TableSpec

WIDTH = 100
_NOTES = {
    "estimates": "",
    "ratios": "Ratios are paired by replicate; the interval is a bootstrap one for the median.",
    "shares": "The interval is Wilson's for a 0/1 metric, and the normal one otherwise.",
}
_COUNTS = (
    "A failed fit stays in the statistics if its value is finite. Values that are not finite "
    "are left out, and counted under nonfinite."
)


def sections(config: Config, results: Results, tables: Sequence[Table]) -> list[Section]:
    """Lay out each table, and last the count of every fit's status."""
    return [*(_section(config, *table) for table in tables), _statuses(config, results)]


def as_text(section: Section) -> str:
    """Set a section in plain columns. A cell heads its rows, so that the lines stay short."""
    rows = [section.header, *(row for _, group in section.groups for row in group)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def align(row: Sequence[str], columns: list[int]) -> str:
        figures = (row[column].rjust(widths[column]) for column in columns)
        return "  ".join(["", row[0].ljust(widths[0]), *figures]).rstrip()

    lines = textwrap.wrap(section.title, WIDTH)
    for columns in _fitting(widths):
        header = align(section.header, columns)
        lines += [header, "-" * len(header)]
        for heading, group in section.groups:
            lines += [*textwrap.wrap(heading, WIDTH), *(align(row, columns) for row in group)]
    return "\n".join([*lines, *textwrap.wrap(section.note, WIDTH)])


def _fitting(widths: list[int]) -> list[list[int]]:
    """Split the columns after the first into runs that each fit beside it."""
    runs: list[list[int]] = [[]]
    for column in range(1, len(widths)):
        if runs[-1] and sum(widths[c] + 2 for c in (0, *runs[-1], column)) > WIDTH:
            runs.append([])
        runs[-1].append(column)
    return runs


def figure(value: float | None) -> str:
    """Show three significant digits, nothing for an absent figure, and "-" for NaN."""
    if value is None:
        return ""
    if math.isnan(value):
        return "-"
    if value == 0 or 99.95 <= abs(value) < 1e5:
        return f"{value:.0f}"
    return f"{value:#.3g}" if 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


def _quoted(value: float | None) -> str:
    """Show a figure from the study's file with the digits that it was given."""
    return "" if value is None else f"{value:g}"


def _section(config: Config, spec: TableSpec, entries: list[Entry]) -> Section:
    headings = _headings(config, [entry.line.cell for entry in entries])
    one_metric = len({entry.line.metric for entry in entries}) == 1
    shown = [*STATISTICS[spec.kind], *(["se"] if spec.kind == "shares" else [])]
    # Five published numbers would not fit beside ours, so they go on a line beneath.
    beneath = spec.kind == "ratios"
    beside = [s for s in shown if not beneath and any(s in e.published for e in entries)]

    def row(entry: Entry) -> dict[str, str]:
        ours = entry.statistics
        texts = {"": entry.line.method + ("" if one_metric else f" {entry.line.metric}")}
        if any("truth" in other.statistics for other in entries):
            texts["truth"] = _quoted(ours.get("truth"))
        texts |= {name: figure(ours[name]) for name in shown}
        if "lower" in ours:
            interval = f"{figure(ours['lower'])} to {figure(ours['upper'])}"
            texts["95% interval"] = "-" if math.isnan(ours["lower"]) else interval
        texts |= {f"publ. {name}": _quoted(entry.published.get(name)) for name in beside}
        texts["failed"] = str(ours["failed"])
        if any(other.statistics["nonfinite"] for other in entries):
            texts["nonfinite"] = str(ours["nonfinite"])
        return texts

    header, groups = list(row(entries[0])), []
    for cell, members in itertools.groupby(entries, key=lambda entry: entry.line.cell):
        rows = []
        for entry in members:
            rows.append(list(row(entry).values()))
            if beneath and entry.published:
                rows.append(["  published", *(_quoted(entry.published.get(n)) for n in header[1:])])
        groups.append((headings[cell], rows))
    notes = [
        f"{config.replicates} replicates a cell.",
        _NOTES[spec.kind],
        f"Published: {spec.source}." if spec.source else "",
        _COUNTS
        if any(e.statistics["failed"] or e.statistics["nonfinite"] for e in entries)
        else "",
    ]
    header[0] = entries[0].line.metric if one_metric else ""
    panels = _panels(spec, entries, headings)
    return Section(spec.title, header, groups, " ".join(filter(None, notes)), panels)


def _headings(config: Config, cells: Sequence[int]) -> dict[int, str]:
    """Label cells by their settings; a study with no grid needs no labels."""
    settings = {cell: config.cells[cell].settings for cell in cells}
    return {cell: describe(values) if values else "" for cell, values in settings.items()}


def _panels(spec: TableSpec, entries: list[Entry], headings: dict[int, str]) -> list[Panel]:
    """Compare methods within each cell, or if there is only one method, compare the cells."""
    by_cell = len({entry.line.method for entry in entries}) > 1
    boxes: dict[tuple[str, str], list[Box]] = {}
    for entry in entries:
        cell, method, metric = entry.line
        if spec.kind == "shares" and is_binary(entry.values):
            continue
        title, label = (headings[cell], method) if by_cell else (method, headings[cell])
        truth = 1.0 if spec.kind == "ratios" else entry.statistics.get("truth")
        published = entry.published.get("median", entry.published.get("mean"))
        boxes.setdefault((title, metric), []).append(Box(label, entry.values, truth, published))
    if spec.kind == "ratios":
        return [Panel(t, f"ratio of {m}", b, "equal") for (t, m), b in boxes.items()]
    return [Panel(t, m, b) for (t, m), b in boxes.items()]


def _statuses(config: Config, results: Results) -> Section:
    counts: dict[str, Counter[str]] = {method: Counter() for method in config.method_names}
    for (_, method), outcomes in results.items():
        counts[method].update(outcomes.status)
    rows = []
    for method, count in counts.items():
        total = count.total()
        rows.append([method, str(total), str(count["ok"]), str(total - count["ok"])])
        failures = sorted(set(count) - {"ok"})
        rows += [[f"  {status}", "", "", str(count[status])] for status in failures]
    return Section("Status of every fit", ["", "fits", "ok", "failed"], [("", rows)])
