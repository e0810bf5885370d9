"""A CSV file as a spreadsheet may have saved it, read so that it can be written back alike."""

from __future__ import annotations

import codecs
import csv
import dataclasses
import io
import re

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be", "cp1252"]
_MARK = "\ufeff"
_SEPARATORS = ",;\t|"


@dataclasses.dataclass(frozen=True)
class Dialect:
    mark: bytes = b""
    encoding: str = "utf-8"
    separator: str = ","
    newline: str = "\n"
    decimal: str = "."

    def encode(self, records: list[list[str]]) -> bytes:
        """Without the mark, so that it can be appended."""
        text = io.StringIO()
        for record in records:
            line = (
                io.StringIO()
            )  # with both line endings, so that a field that has either is quoted
            csv.writer(line, delimiter=self.separator, lineterminator="\r\n").writerow(record)
            text.write(line.getvalue()[:-2] + self.newline)
        return text.getvalue().encode(self.encoding)


@dataclasses.dataclass(frozen=True)
class Sheet:
    dialect: Dialect
    # Every line's fields: titles, the header, rows, and empty lines.
    records: list[list[str]]
    header: int
    ends_in_newline: bool


def heading(field: str) -> str:
    return field.strip().casefold()


def _decoded(data: bytes, known: str) -> tuple[bytes, str, str]:
    """The byte order mark, the encoding and the text, in which `known` should stand."""
    # A kill can cut the last character in two.
    whole = data[: len(data) // 2 * 2] if 0 in data else data.rstrip(bytes(range(0x80, 0x100)))
    found = min(
        charset_normalizer.from_bytes(whole, cp_isolation=_ENCODINGS, threshold=1),
        # A table of numbers has too few words for the library's own ranking.
        key=lambda match: (known not in str(match).casefold(), _ENCODINGS.index(match.encoding)),
        default=None,
    )
    if found is None:
        raise ValueError("it is not text in UTF-8, UTF-16 or Windows-1252")
    text = codecs.getincrementaldecoder(found.encoding)().decode(data)
    mark = _MARK.encode(found.encoding) if text.startswith(_MARK) else b""
    return mark, found.encoding, text.removeprefix(_MARK)


def read(data: bytes, known_heading: str) -> Sheet:
    """The header is the first line with the known heading. A `ValueError` says what is wrong."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook; save it as CSV")
    mark, encoding, text = _decoded(data, known_heading)
    newline = re.search(r"\r\n|\n|\r", text)
    for separator in _SEPARATORS:
        try:
            records = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
        except csv.Error as error:
            raise ValueError(str(error)) from error
        for place, record in enumerate(records):
            if len(record) > 1 and known_heading in map(heading, record):
                rows = (field for row in records[place + 1 :] for field in row)
                commas = any(
                    re.fullmatch(r"\s*(0,\d+|\d,\d+[eE][-+]?\d+)\s*", field) for field in rows
                )
                dialect = Dialect(
                    mark, encoding, separator, newline[0] if newline else "\n", ".,"[commas]
                )
                return Sheet(dialect, records, place, text.endswith(("\n", "\r")))
    raise ValueError(f"no line of it has the heading {known_heading} among separated columns")
