"""What users can say about their files, and what they are told back. Light enough for `--help`."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from stream_detector.config.inputs import Format

FileFormat = Format | Literal["csv", "xlsx", "parquet"]
DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class FileOptions:
    """Settles what cannot be guessed. In a JSON file, a column is a path such as `data.ms`."""

    format: FileFormat = "auto"
    timezone: str | None = None
    metric: str | None = None
    time_columns: tuple[str, ...] = ()
    value_columns: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ()
    metric_column: str | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class FileProblem(NamedTuple):
    """Something in a file that was left out. Without a line, a note on how the file was read."""

    file: str
    line: int | None
    text: str

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}, line {self.line}"
        return f"{place}: {self.text}"
