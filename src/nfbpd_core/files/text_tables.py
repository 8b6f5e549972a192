"""Every way to read a text as a table of numbers. The caller knows which shape it needs."""

import csv
import dataclasses
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..util import limits
from .stored import Catalog, Reading, StoredArray
from .text_files import decode

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_COLUMNS = (("x", "y", "z"), ("real", "imag"), ("re", "im"), ("real", "imaginary"), ("i", "q"))
_POLAR = re.compile(r"\b(mag|magnitude|abs|amp|amplitude|phase|angle|deg|rad|db)\b")
_CELL_ERROR = re.compile(r"#(N/?[ADV]|\S+[!?])")  # of a spreadsheet, in several languages
_SUMMARY = re.compile(
    r"(?i)\b((sub|grand )?totals?|sum\w?|mean|average|avg|median|std|count|min|max)\b"
)
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})


def read_text(path: Path) -> Catalog:
    if path.stat().st_size > 16 * limits.MAX_CONFIG_BYTES:
        raise ValueError("it is too large for text; save it as .npy or .mat")
    numbered = enumerate(decode(path.read_bytes()).translate(_PLAIN).split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip(' \t,;|"\0\x1a')}
    tables = [_Table(lines, each) for each in _SEPARATORS]
    best = max(tables, key=lambda each: each.merit)
    if best.error:
        raise ValueError(best.error)
    readings: list[Reading] = []
    for each in (r for table in tables if table.merit == best.merit for r in table.readings()):
        if not any(np.array_equal(each.values, seen.values, equal_nan=True) for seen in readings):
            readings.append(each)
    stored = StoredArray.of(str(path), readings[0].values)
    return {"": dataclasses.replace(stored, readings=tuple(readings))}


class _Table:
    """The lines, split at one separator. A comma inside a cell is a decimal one.

    Attributes:
        merit: a wrong separator misses the columns' names, takes rows for headers, or fails early.
    """

    def __init__(self, lines: dict[int, str], separator: str) -> None:
        self._separator = separator
        self._rows: dict[int, list[str]] = {}  # by line
        self._values: list[list[complex]] = []
        self._names: list[str] = []  # in lower case, without digits
        self._named: list[int] = []  # the columns that are asked for by name, in our order
        self._is_polar = False
        self.error = ""
        try:
            self._read(lines)
        except (ValueError, csv.Error) as error:
            self.error = str(error)
        first = min(self._rows) if self._values else math.inf
        has_names = bool(self._named or self._is_polar or (self._labels() and self._order()))
        self.merit = (
            has_names and bool(self._values),
            -first,
            not self.error,
            max(self._rows, default=0),
        )

    def readings(self) -> Iterator[Reading]:
        """First columns may be labels, and rows may belong in the order of those."""
        table, order, labels = np.array(self._values), self._order(), self._labels()
        table = table if table.imag.any() else table.real
        how = f"split at {_SEPARATORS[self._separator]}"
        if table.shape[1] == 1:
            how = "as one column"
        may_be_index = bool(order) and not self._named and len(table) > 2 and table.shape[1] > 1
        for start in range(int(bool(order and labels)), max(labels, may_be_index) + 1):
            words = f"{how}, from column {start + 1} on" if start else how
            yield Reading(words, table[:, start:])
            if order and (start or (self._named and 0 not in self._named)):
                yield Reading(f"{words}, sorted by column 1", table[order, start:])

    def _read(self, lines: dict[int, str]) -> None:
        headers: list[tuple[list[str], bool]] = []
        for number, line in lines.items():
            is_comment = self._is_comment(line)
            cells = self._cells(line.lstrip("#% ") if is_comment else line)
            if not self._rows and (is_comment or _is_header(cells)):
                headers.append((cells, is_comment))
            elif not is_comment:
                # A comment is a header only if it has a word for each column.
                usable = [h for h, has_mark in headers if not has_mark or len(h) == len(cells)]
                if usable:
                    self._name(usable[-1], len(cells))
                headers.clear()
                self._add(number, cells)
        if not self._rows:
            raise ValueError("it holds no numbers")

    def _name(self, header: list[str], width: int) -> None:
        self._names = [" ".join(re.findall("[a-z]+", cell.lower())) for cell in header]
        stems = [name.partition(" ")[0] for name in self._names]
        known = next((each for each in _COLUMNS if all(stems.count(s) == 1 for s in each)), ())
        self._named = list(map(stems.index, known)) or _series(header, self._names)
        self._is_polar = min(width, len(header)) > 1 and bool(_POLAR.search(" ".join(self._names)))

    def _add(self, number: int, cells: list[str]) -> None:
        first, top = cells[0].strip(), next(iter(self._rows.values()), cells)
        self._rows[number] = cells
        if _SUMMARY.fullmatch(first) or (_is_digits(top[0]) and not _is_digits(first)):
            raise ValueError(f"line {number} has {first[:40]!r}, not a number")
        padded, values = cells + [""] * len(self._names), []
        for cell in [padded[index] for index in self._named] or cells:
            if (value := _number(cell)) is None:
                raise ValueError(f"line {number} has {cell[:40]!r}, not a number")
            values.append(value)
        if self._values and len(values) != len(self._values[0]):
            raise ValueError(f"line {number} has {len(values)} values, not {len(self._values[0])}")
        self._values.append(values)
        if self._is_polar:
            names = ", ".join(self._names)
            raise ValueError(f"its columns are {names}; give real and imaginary parts")

    def _labels(self) -> int:
        """How many first columns hold whole numbers, under names that no other column has."""
        if self.error or self._named or len(self._names) != len(self._values[0]):
            return 0
        for index, name in enumerate(self._names[:-1]):
            is_own = self._names.count(name) == 1 or not (index or name)  # pandas gives none
            is_whole = all(row[index].strip().isdecimal() for row in self._rows.values())
            if not (is_own and (is_whole or (index == 0 and self._order()))):
                return index
        return len(self._names) - 1

    def _order(self) -> list[int] | None:
        """The rows by their first cells, if those are consecutive whole numbers in any order."""
        cells = [re.fullmatch(r"\s*(\d+)([.,]0+)?\s*", row[0]) for row in self._rows.values()]
        numbers = np.array([each[1] if each else "nan" for each in cells], float)
        if np.isnan(numbers).any():
            return None
        return np.argsort(numbers).tolist() if (np.diff(np.sort(numbers)) == 1).all() else None

    def _cells(self, line: str) -> list[str]:
        if self._separator == " ":
            line = re.sub(r"\s+([-+])\s+", r"\1", line.strip())
        cells = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True), [])
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def _is_comment(self, line: str) -> bool:
        """A cell that a spreadsheet could not compute or show begins with # too."""
        if line.lstrip()[0] not in "#%":
            return False
        first, *rest = self._cells(line)
        is_row = bool(rest) and all(map(_is_digits, rest)) and re.fullmatch("###+", first)
        return not (is_row or _CELL_ERROR.fullmatch(first.strip()))


def _series(header: list[str], names: list[str]) -> list[int]:
    """The columns in their order, if they are named as antenna_0, antenna_1 and so on are.

    Beside a series that begins at 1, another column may be its number 0.
    """
    found = {index: re.findall(r"\d+", cell) for index, cell in enumerate(header)}
    numbers = {index: int(each[0]) for index, each in found.items() if len(each) == 1}
    firsts = (0, 1) if len(numbers) == len(header) else (0,)
    counts = any(sorted(numbers.values()) == list(range(k, k + len(numbers))) for k in firsts)
    is_one = len(numbers) > 1 and len({names[index] for index in numbers}) == 1
    return sorted(numbers, key=numbers.__getitem__) if counts and is_one else []


def _number(cell: str) -> complex | None:
    """1.5, 1,5, 1+2i, (1+2j) or 1 + 2i."""
    text = re.sub(r"\s*([-+])\s*", r"\1", cell.strip().lower())
    text = re.sub(r",(?=\d)", ".", text)
    if "(" in text and not text.endswith(("i)", "j)")):  # a spreadsheet's negative, or a note
        return None
    try:
        return complex(re.sub(r"\*?i(\)?)$", r"j\1", text))
    except ValueError:
        return None


def _is_header(cells: list[str]) -> bool:
    """pandas numbers the columns after an empty cell."""
    if any(_CELL_ERROR.fullmatch(each.strip()) for each in cells):
        return False
    is_numbered = [each.strip() for each in cells] == ["", *map(str, range(len(cells) - 1))]
    return is_numbered or not any(map(_is_digits, cells))


def _is_digits(cell: str) -> bool:
    """Whether it is a number as data has them. The column names i and j are not."""
    return _number(cell) is not None and any(map(str.isdigit, cell))
