"""A file's bytes: unpacked within limits, and turned into UTF-8."""

import codecs
import contextlib
import gzip
import io
import re
import sys
import time
import unicodedata
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from stream_detector.core.errors import InputError
from stream_detector.ingest.files.options import FileProblem

# Metrics shrink 5 to 50 times. Only what is both large and packed far tighter is a bomb.
_BOMB_RATIO = 200
_BOMB_FLOOR_BYTES = 32 * 2**20
_CHUNK_BYTES = 4 * 2**20
_ENDINGS = re.compile(
    r"(?<=.)(\.(gz|csv|tsv|tab|txt|dat|jsonl?|ndjson|xls[xm]|lp|pb|log|parquet))+$", re.I
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_WESTERN = re.compile(r"[À-ÿŒœŠšŽž€£¥°µ²³§©®ºª«»¡¿´·‘’“”„–—…‰\xa0]{1,2}")
_FENCES = re.compile(rb"\A(\s*)```\w*[ \t]*(?=\n)(.*\n)```\s*\Z", re.S)


@dataclass
class FileSource:
    """A file in memory, and the problems found in it so far."""

    name: str
    stem: str
    data: bytes
    modified_ms: int
    problems: list[FileProblem] = field(default_factory=list)
    format: str = "csv"
    """The format that the file was read as."""
    first_records: list[bytes] = field(default_factory=list)

    def report(self, line: int | None, text: str) -> None:
        """Record a problem on a line, or a note on the whole file."""
        self.problems.append(FileProblem(self.name, line, text))

    def error(self, text: str) -> InputError:
        """An error that makes the whole file unreadable."""
        return InputError(f"{self.name}: {text}")

    def text(self, encoding: str | None) -> bytes:
        """The content as composed UTF-8, with line feeds for line ends and no code fence.

        In JSON Lines a byte of no known encoding stays, and so fails only its own record.
        """
        data = self.data
        encoding = encoding or _evident_encoding(data)
        if encoding or not data.isascii():
            text = self._decoded(encoding) if encoding else self._guessed()
            text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
            data = text.encode(errors="surrogatepass" if encoding else "surrogateescape")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        fenced = _FENCES.match(data)
        return fenced[1] + fenced[2] if fenced else data

    def _decoded(self, encoding: str) -> str:
        try:
            text = self.data.decode(encoding)
            text.encode()
        except LookupError:
            raise self.error(f"--encoding {encoding} is not a text encoding") from None
        except UnicodeError as error:
            raise self.error(f"not {encoding} text ({error}); check --encoding") from None
        return text

    def _guessed(self) -> str:
        """UTF-8, with any other bytes as Windows-1252 if that gives Western words."""
        with contextlib.suppress(UnicodeDecodeError):
            return self.data.decode()
        text = self.data.decode("utf-8-sig", "surrogateescape")
        for run in dict.fromkeys(_NOT_ASCII.findall(text)):
            if (mended := run.translate(_STRAY_BYTES)) != run and not _WESTERN.fullmatch(mended):
                line = text.count("\n", 0, text.find(run)) + 1
                complaint = (
                    f"line {line} is not UTF-8 text; name the file's encoding with --encoding, "
                    "such as cp1250, cp1251, cp1252, gbk, cp932 or cp949"
                )
                if not text.lstrip().startswith("{") or "}\n{" not in text.replace("\r", ""):
                    raise self.error(complaint)
                self.report(None, complaint)
                return text
        self.report(None, "not UTF-8, so read as Windows-1252; --encoding names another")
        return text.translate(_STRAY_BYTES)


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def open_source(path: str | Path, max_bytes: int) -> FileSource:
    """Read a file, or standard input for `-`. A gzipped one is unpacked."""
    name, stem = str(path), _ENDINGS.sub("", Path(path).name)
    try:
        if name == "-":
            name, stem, modified_s = "standard input", "stdin", time.time()
            data = _read_up_to(sys.stdin.buffer, max_bytes)
        else:
            with open(path, "rb") as file:
                data, modified_s = _read_up_to(file, max_bytes), Path(path).stat().st_mtime
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    # A name that the locale could not decode holds surrogates, which no key may.
    stem = stem.encode(errors="surrogateescape").decode(errors="replace")
    source = FileSource(name, unicodedata.normalize("NFC", stem), data, int(modified_s) * 1000)
    check_size(source, len(data), len(data), max_bytes)
    if data.startswith(b"\x1f\x8b"):
        source.data = _gunzipped(source, max_bytes)
    return source


def _gunzipped(source: FileSource, max_bytes: int) -> bytes:
    packed, content = io.BytesIO(source.data), io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=packed) as file:
            while content.write(file.read(_CHUNK_BYTES)):
                check_size(source, content.tell(), packed.tell(), max_bytes)
    except (OSError, EOFError, zlib.error) as error:
        raise source.error(f"the gzip data is damaged: {error}") from None
    return content.getvalue()


def check_size(source: FileSource, unpacked_bytes: int, packed_bytes: int, max_bytes: int) -> None:
    """Refuse a file that unpacks to too much, outright or for its size."""
    if unpacked_bytes > max_bytes:
        raise source.error(f"holds more than input.max_file_bytes ({max_bytes}); split it")
    if unpacked_bytes > max(_BOMB_FLOOR_BYTES, packed_bytes * _BOMB_RATIO):
        raise source.error(
            f"unpacks to over {_BOMB_RATIO} times its size, as a decompression bomb does; "
            "if you trust it, unpack it or save it as CSV first"
        )


def _read_up_to(file: BinaryIO, max_bytes: int) -> bytes:
    """All of `file`, or a little more than `max_bytes` of it."""
    content = io.BytesIO()
    while content.tell() <= max_bytes and (chunk := file.read(_CHUNK_BYTES)):
        content.write(chunk)
    return content.getvalue()
