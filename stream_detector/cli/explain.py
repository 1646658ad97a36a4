"""`explain`: find the slice that caused a change."""

from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import click

from stream_detector.cli.files import file_options, load_table, show_problems
from stream_detector.cli.tables import print_json, print_tables
from stream_detector.core.times import format_time, parse_time
from stream_detector.ingest.files.options import FileOptions

if TYPE_CHECKING:
    from stream_detector.analysis.causes import Causes
    from stream_detector.analysis.leaves import LeafRows
    from stream_detector.ingest.files.reader import Table

_MANY_VALUES = 30


@click.command("explain")
@click.argument("file")
@click.option("--at", required=True, metavar="TIME", help="The moment to explain.")
@click.option("--value", required=True, metavar="COLUMN", help="The column to sum.")
@click.option("--per", metavar="COLUMN", help="Divide by this column's sum.")
@click.option("--resolution", metavar="STEP", help="Sum rows into steps first, as 5m or day.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
@file_options
def command(
    file: str,
    at: str,
    value: str,
    per: str | None,
    resolution: str | None,
    as_json: bool,
    file_options: FileOptions,
) -> None:
    """Find the slice of a table that caused the change at one time.

    Every other column but the time is a dimension, unless --label-column names the dimensions.
    """
    from stream_detector.analysis.causes.explain import explain_rows
    from stream_detector.analysis.tables import cause_table

    zone = ZoneInfo(file_options.timezone or "UTC")
    at_ms = parse_time(at, zone)
    rows = _read_rows(load_table(file, file_options), value, per, file_options)
    found = explain_rows(rows, at_ms, zone, resolution)
    if as_json:
        print_json(found.to_json())
    else:
        metric = f"{value} per {per}" if per else value
        tables = [cause_table("Causes", found.causes), cause_table("Runners-up", found.candidates)]
        print_tables(f"At {format_time(at_ms)}, {metric} {_verdict(found)}", tables)


def _read_rows(table: "Table", value: str, per: str | None, options: FileOptions) -> "LeafRows":
    import numpy as np

    from stream_detector.analysis.fit import usable
    from stream_detector.analysis.leaves import LeafRows, number_leaves

    measures = [table.find(name) for name in (value, per) if name is not None]
    taken = {*measures, *table.time_names, *table.unnamed}
    names = list(map(table.find, options.label_columns))
    names = names or [name for name in table.header if name not in taken]
    if not names:
        raise table.source.error("there is no dimension: no column is left beside time and value")
    texts = {name: table.texts(name) for name in names}
    leaves, leaf = number_leaves({n: (c.astype(np.int64), t) for n, (c, t) in texts.items()})
    time_ms, timed = table.times(leaf)
    numbers = [usable(table.numbers(name).values)[timed] for name in measures]
    show_problems(table.problems)
    widest = max(names, key=lambda name: len(texts[name][1]))
    if len(texts[widest][1]) > _MANY_VALUES and len(leaves) > len(table) / 4:
        click.echo(
            f"note: few slices recur, and {widest!r} has {len(texts[widest][1]):,} values; if it "
            "is a measure, name the dimensions with --label-column",
            err=True,
        )
    return LeafRows(leaves, leaf[timed], time_ms[timed], *numbers)


def _verdict(found: "Causes") -> str:
    from stream_detector.analysis.tables import change, figure

    text = f"was {figure(found.actual)} against an expected {figure(found.expected)}"
    text += f" ({change(found.actual, found.expected)})." if found.expected else "."
    if found.mix:
        return f"{text} The weight of these slices changed, not their own ratio."
    if found.widespread:
        others = "The other slices" if found.causes else "No slice stands out: all"
        return f"{text} {others} moved together."
    return text if found.causes else f"{text} No slice moved beyond its usual noise."
