"""The [[tables]] of a study's file: what each summarises, and the published figures."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nsgp_jax.errors import InputError
from nsgp_jax.studies import schema

FIVE_NUMBERS = ("min", "q1", "median", "q3", "max")
# The statistics of each kind of table that can have a published figure beside them.
STATISTICS = {"estimates": ("mean", "sd", "median"), "ratios": FIVE_NUMBERS, "shares": ("mean",)}
NOT_GIVEN = "-"


class Line(NamedTuple):
    """One line of a table. In a table of ratios, `method` reads "numerator/denominator"."""

    cell: int
    method: str
    metric: str


@dataclass(frozen=True)
class TableSpec:
    """A table to print. `truth` goes by metric; `published` by line, then by statistic."""

    kind: str
    title: str
    lines: tuple[Line, ...]
    source: str = ""
    truth: dict[str, float] = field(default_factory=dict)
    published: dict[Line, dict[str, float]] = field(default_factory=dict)


def parse_table(
    table: dict[str, Any],
    number: int,
    cells: Sequence[schema.Settings],
    methods: Sequence[Collection[str]],
) -> TableSpec:
    """Check one of the [[tables]] against the cells and the methods that run in each."""
    place = f"table {number}"
    kind = table.get("kind")
    subject = "ratios" if kind == "ratios" else "methods"
    known = ["kind", "title", "source", "where", "metrics", "published", subject]
    if not isinstance(kind, str) or kind not in STATISTICS:
        raise InputError(
            f"{place} needs a known `kind`; {schema.suggestion(str(kind), STATISTICS)}"
        )
    schema.check_keys(table, known if kind == "ratios" else [*known, "truth"], place)
    for key in ("metrics", "ratios") if kind == "ratios" else ("metrics",):
        if key not in table:
            example = '["mspe"]' if key == "metrics" else '["gp/pbp"]'
            raise InputError(f"{place} has no `{key}`; add a line such as {key} = {example}")
    everyone = list(dict.fromkeys(name for names in methods for name in names))
    metrics = schema.as_texts(table["metrics"], f"`metrics` of {place}")
    subjects = schema.as_texts(table.get(subject, everyone), f"`{subject}` of {place}")
    for name in subjects:
        _check_subject(name, kind, everyone, place)
    lines = tuple(
        Line(cell, name, metric)
        for cell in schema.select(table.get("where", {}), cells, place)
        for name in subjects
        if all(part in methods[cell] for part in name.split("/"))
        for metric in metrics
    )
    if not lines:
        raise InputError(f"{place} is empty: its methods do not run in its cells; widen a `where`")
    truth = schema.as_table(table.get("truth", {}), f"`truth` of {place}")
    schema.check_keys(truth, metrics, f"`truth` of {place}")
    published: dict[Line, dict[str, float]] = {}
    entries = schema.as_tables(table.get("published", []), f"`published` of {place}")
    for count, entry in enumerate(entries, 1):
        _add_published(published, entry, kind, lines, cells, f"published entry {count} of {place}")
    return TableSpec(
        kind=kind,
        title=schema.as_text(table.get("title", f"Table {number}"), f"the title of {place}"),
        lines=lines,
        source=schema.as_text(table["source"], f"`source` of {place}") if "source" in table else "",
        truth={k: schema.as_number(v, f"the truth of {k} in {place}") for k, v in truth.items()},
        published=published,
    )


def _check_subject(name: str, kind: str, methods: list[str], place: str) -> None:
    parts = name.split("/") if kind == "ratios" else [name]
    if kind == "ratios" and len(parts) != 2:
        raise InputError(f'the ratio {name!r} in {place} must name two methods, as in "gp/pbp"')
    for part in parts:
        if part not in methods:
            hint = schema.suggestion(part, methods)
            raise InputError(f"unknown method {part!r} in {place}; {hint}")


def _add_published(
    published: dict[Line, dict[str, float]],
    entry: dict[str, Any],
    kind: str,
    lines: Sequence[Line],
    cells: Sequence[schema.Settings],
    place: str,
) -> None:
    """Attach an entry's figures to the lines it names: one cell, one method, some metrics."""
    subject = "ratio" if kind == "ratios" else "method"
    statistics = (*STATISTICS[kind], "five") if kind == "ratios" else STATISTICS[kind]
    schema.check_keys(entry, ("where", subject, "metric", *statistics), place)
    chosen = schema.select(entry.get("where", {}), cells, place)
    named = [
        line
        for line in lines
        if line.cell in chosen
        and entry.get(subject, line.method) == line.method
        and entry.get("metric", line.metric) == line.metric
    ]
    if len({(line.cell, line.method) for line in named}) != 1:
        found = "several" if named else "none"
        raise InputError(
            f"{place} must name one cell and one {subject} of its table, but names {found}; "
            f"check its `where`, `{subject}` and `metric`"
        )
    figures = {key: entry[key] for key in statistics if key in entry}
    if "five" in figures:
        five = figures.pop("five")
        if not isinstance(five, list) or len(five) != 5:
            raise InputError(f"`five` of {place} must list {', '.join(FIVE_NUMBERS)}")
        figures |= dict(zip(FIVE_NUMBERS, five, strict=True))
    for statistic, value in figures.items():
        values = value if isinstance(value, list) else [value]
        if len(values) != len(named):
            raise InputError(
                f"{place} has {len(values)} figures for `{statistic}` but {len(named)} metrics; "
                "give one a metric, or name one `metric`"
            )
        for line, figure in zip(named, values, strict=True):
            if figure == NOT_GIVEN:
                continue
            if statistic in published.setdefault(line, {}):
                raise InputError(f"{place} repeats an earlier entry's `{statistic}`; remove one")
            published[line][statistic] = schema.as_number(figure, f"`{statistic}` of {place}")
