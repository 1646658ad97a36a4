"""A Parquet file as comma-separated text, so that it is read like any other table."""

import io
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.files.source import FileSource, check_size

# A cell can repeat a long text of a dictionary, so the size is checked every so many rows.
_ROWS_AT_ONCE = 1024
_LARGEST_DESCRIPTION_BYTES = 2**24


def parquet_text(source: FileSource, max_bytes: int) -> bytes:
    """All rows, under a header. The fields of a struct become columns named `outer.inner`."""
    try:
        from pyarrow import csv, parquet
    except ImportError:
        raise source.error("to read Parquet, pip install 'stream-detector[parquet]'") from None
    text = io.BytesIO()
    try:
        file = parquet.ParquetFile(
            io.BytesIO(source.data), thrift_string_size_limit=_LARGEST_DESCRIPTION_BYTES
        )
        row_groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(source, sum(g.total_byte_size for g in row_groups), len(source.data), max_bytes)
        for batch in file.iter_batches(_ROWS_AT_ONCE, use_threads=False):
            is_first = not text.tell()
            table = _plain_columns(source, batch, is_first)
            csv.write_csv(table, text, csv.WriteOptions(include_header=is_first))
            check_size(source, text.tell(), len(source.data), max_bytes)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in any of Arrow's layers
        raise source.error(f"not a readable Parquet file: {error!s:.200}") from None
    return text.getvalue()


def _plain_columns(source: FileSource, batch: Any, is_first: bool) -> Any:
    import pyarrow
    from pyarrow import types

    table = pyarrow.Table.from_batches([batch])
    while any(types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    nested = [field.name for field in table.schema if types.is_nested(field.type)]
    if nested and is_first:
        source.report(None, f"left out the columns {nested!r:.300}, which hold lists or maps")
    row_numbers = [
        field.name
        for field in table.schema
        if field.name.startswith("__index_level_") and types.is_integer(field.type)
    ]
    return table.drop_columns([*nested, *row_numbers])
