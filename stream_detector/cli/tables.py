"""Printing results, as JSON or as tables."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click
import orjson
from rich.cells import cell_len

if TYPE_CHECKING:
    from stream_detector.analysis.tables import Table


def print_json(answer: dict[str, Any]) -> None:
    """One indented JSON object."""
    click.echo(orjson.dumps(answer, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY))


def print_tables(lead: str, tables: Iterable["Table"]) -> None:
    """A sentence, and the tables that have rows. No cell is cut or wrapped."""
    click.echo(_visible(lead))
    for table in (table for table in tables if table.rows):
        rows = [list(map(_visible, row)) for row in (table.header, *table.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        click.secho(f"\n{table.title}", bold=True)
        for row in rows:
            pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
            cells = [
                cell + pad if at < table.words else pad + cell
                for at, (cell, pad) in enumerate(zip(row, pads, strict=True))
            ]
            click.secho("  ".join(cells).rstrip(), dim=row is rows[0] or None)


def _visible(text: str) -> str:
    """Text in which no control character can act on the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
