"""A bare number, which its topic names and its record dates."""

import re

from stream_detector.ingest.formats.documents import native
from stream_detector.ingest.rows import NUMBER, DecodedRows

DESCRIPTION = "a JSON value or a number"
LINE = re.compile(rf'{NUMBER}|null|"{NUMBER}"')


def read(match: re.Match[str], rows: DecodedRows) -> None:
    """Read a match of `LINE`."""
    native.read(match[0].strip('"'), rows)
