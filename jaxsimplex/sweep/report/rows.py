"""sweep.csv: a row for each finished cell, among whatever its owner has added."""

from __future__ import annotations

import dataclasses
import math
import re
from pathlib import Path

from ..compute.grid import Cell
from ..compute.tally import STATISTICS
from ..settings import STAGES, SweepError
from . import spreadsheet
from .series import BEST, Row
from .spreadsheet import Dialect, Sheet

FORMAT_VERSION = 1
COLUMNS = (
    "format_version",
    *Cell._fields,
    "rounding",
    "solver",
    "sets",
    "constants",
    *STATISTICS,
    *BEST,
)
_TEXT = {"function", "method", *STAGES, "rounding", "solver", "constants"}
_WHOLE = {"format_version", "n", "p", "sets"}
# A spreadsheet would run a name that starts with one of these, unless a quote goes first.
_GUARDED = ("=", "+", "-", "@", "'")


def check_version(version: object, path: Path) -> None:
    if version != FORMAT_VERSION:
        raise SweepError(
            f"{path} has format version {version}, not {FORMAT_VERSION}; upgrade jaxsimplex"
        )


def identity(cell: Cell | Row) -> tuple:
    """What tells cells apart, in the digits that a spreadsheet keeps."""
    values = cell if isinstance(cell, Cell) else (cell[axis] for axis in Cell._fields)
    return tuple(value if isinstance(value, str) else f"{value:.9g}" for value in values)


def _typed(column: str, field: str, decimal: str) -> str | float | None:
    text = field.strip()
    if column == "function":
        return field.removeprefix("'") if field.startswith("'") else text
    if column in _TEXT or text.casefold() == "gaussian":
        return text.casefold()
    if column in BEST and not text:
        return None
    if column in _WHOLE and re.fullmatch(r"[1-9]\d{0,2}([,. '\u00a0\u202f]\d{3})+", text):
        return int(re.sub(r"\D", "", text))
    text = text.replace("\u2212", "-")
    value = float(
        text.replace(".", "").replace(",", ".") if decimal in text and decimal == "," else text
    )
    if column in _WHOLE and not value.is_integer():
        raise ValueError(text)
    return int(value) if column in _WHOLE else value


def _written(column: str, value: str | float | None, decimal: str) -> str:
    if isinstance(value, str):
        return "'" * (column == "function" and value.startswith(_GUARDED)) + value
    return "" if value is None else str(value).replace(".", decimal)


@dataclasses.dataclass
class RowFile:
    """The file's own lines are kept, so that writing it back loses nothing."""

    dialect: Dialect
    records: list[list[str]]
    width: int
    places: dict[str, int]
    # Each finished row, by the number of its record.
    rows: dict[int, Row]

    @classmethod
    def empty(cls) -> RowFile:
        return cls(
            Dialect(), [list(COLUMNS)], len(COLUMNS), {c: i for i, c in enumerate(COLUMNS)}, {}
        )

    @classmethod
    def read(cls, path: Path) -> RowFile:
        try:
            sheet = spreadsheet.read(path.read_bytes(), "format_version")
            table = cls(
                sheet.dialect, sheet.records, len(sheet.records[sheet.header]), _places(sheet), {}
            )
            table._read_rows(sheet, path)
        except OSError as error:
            raise SweepError(f"could not read {path}: {error.strerror}") from error
        except SweepError:
            raise
        except ValueError as error:
            raise SweepError(
                f"{path} is not as a sweep wrote it: {error}; mend it, choose another --out, or "
                "delete it"
            ) from error
        return table

    def _read_rows(self, sheet: Sheet, path: Path) -> None:
        needed = 1 + max(place for column, place in self.places.items() if column not in BEST)
        last = self.records[-1]
        # A kill can leave the start of a row at the end.
        if not sheet.ends_in_newline and len(last) <= needed < self.width:
            own = last[self.places["format_version"] :][:1] == [str(FORMAT_VERSION)]
            del self.records[len(self.records) - own :]
        for number, record in list(enumerate(self.records))[sheet.header + 1 :]:
            padded = record + [""] * self.width
            fields = {column: padded[place] for column, place in self.places.items()}
            names = (fields[column].strip() for column in ("method", *STAGES))
            if record == self.records[sheet.header] or not any(names):
                continue  # an empty line, or a note of the owner's
            if (
                any(field.strip() for field in record[self.width :])
                and self.dialect.separator == ","
            ):
                _check_not_shifted(fields, number)
            row = self.rows[number] = {}
            for column in COLUMNS:
                try:
                    row[column] = _typed(column, fields[column], self.dialect.decimal)
                except ValueError:
                    raise ValueError(
                        f"line {number + 1} has {fields[column]!r} for {column}, not a number"
                    ) from None
                if column == "format_version":
                    check_version(row[column], path)

    def put(
        self, row: Row, number: int | None = None, columns: tuple[str, ...] = COLUMNS
    ) -> list[str]:
        """Write these columns of a row into its record, which by default is a new one."""
        if number is None:
            number = len(self.records)
            self.records.append([])
        record, old = self.records[number], self.rows.get(number, {})
        record += [""] * (self.width - len(record))
        for column in columns:
            if old.get(column, math.nan) != row.get(column):
                record[self.places[column]] = _written(
                    column, row.get(column), self.dialect.decimal
                )
        self.rows[number] = row
        return record

    def encode(self) -> bytes:
        return self.dialect.mark + self.dialect.encode(self.records)


def _check_not_shifted(fields: dict[str, str], number: int) -> None:
    if fields["constants"].strip().casefold() not in ("known", "estimated"):
        raise ValueError(
            f"line {number + 1} has more fields than the header, as from unquoted commas"
        )


def _places(sheet: Sheet) -> dict[str, int]:
    headings = list(map(spreadsheet.heading, sheet.records[sheet.header]))
    for column in COLUMNS:
        if headings.count(column) != 1:
            raise ValueError(
                f"it has {'two columns' if column in headings else 'no column'} {column}"
            )
    return {column: headings.index(column) for column in COLUMNS}
