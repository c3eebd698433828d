"""Turn a text file into rows of cells. The content decides the format, not the file's name."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rarelib.compendium.model_files.numerals import readings

# The byte-order mark of UTF-32 starts with that of UTF-16, so it is tried first.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060\u00ad\x1a"))
_DASHES = {"-", "--", "–", "—"}
MISSING = {"", ".", "nan", "null", "none", "n/a", "#n/a", "#n/a n/a", "na", "<na>", "\\n"} | _DASHES
_PLAIN = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]{1,3})?")  # most numbers, which need no closer look
_QUOTES = "='“„"
_LABEL = re.compile(r"^[\"| ]*[^\W\d][^\t;|,\n]*(?:[\t;|]|,(?=\s))", re.MULTILINE)
_MAX_GRID = 2**25  # cells, which is as many as the largest file that we read can fill


class Cell(NamedTuple):
    """The text of a cell and its place in the file, counted from 0.

    `native` marks a workbook's own numbers, and `shown_per_cent` those of them that it shows with a % sign.
    """

    text: str
    row: int
    column: int
    native: bool = False
    shown_per_cent: bool = False

    @property
    def numeric(self) -> bool:
        return self.native or bool(_PLAIN.fullmatch(self.text) or readings(self.text))

    @property
    def missing(self) -> bool:
        return self.text.lower() in MISSING

    @property
    def wordy(self) -> bool:
        return not (self.missing or self.numeric)

    @property
    def per_cent(self) -> bool:
        return self.shown_per_cent or "%" in self.text or "％" in self.text

    @property
    def letters(self) -> str:
        letters, column = "", self.column + 1
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return letters

    def __str__(self) -> str:
        shown = repr(self.text if len(self.text) < 40 else self.text[:37] + "...") if self.text else "empty"
        return f"cell {self.letters}{self.row + 1} ({shown})"


Rows = list[list[Cell]]


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text of a file, and whether its code page was a guess. `encoding` names that code page."""
    marked = next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)
    if not marked and data.count(0) > len(data) / 4:
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(marked or "utf-8"), False
    except UnicodeDecodeError as error:
        if marked:
            raise ValueError(f"it starts as {marked} but is damaged at byte {error.start}") from None
        try:
            text = data.decode(encoding) if encoding else data.decode("cp1252", "replace")
            guessed = not encoding
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try one such as cp1250") from None
    text = text.rstrip("\0")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is not CSV, xlsx or npy; save it as one of those")
    return text.translate(_INVISIBLE), guessed


def _clean(text: str) -> str:
    """Strip padding, and the quoting with which spreadsheets and scripts protect text."""
    text = text.strip()
    quoted = text[:1] in _QUOTES and re.fullmatch(r"""="(.*)"|'(.*)'|[“„](.*)[”“]|'(.*)""", text)
    return quoted[quoted.lastindex or 0].strip() if quoted else text


def _fields(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line. A space as `delimiter` stands for any run of blanks."""
    text = re.sub(r"\r+\n|[\r\x85\u2028]", "\n", text)
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text + "\n"), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num - 1, fields) for fields in reader)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read ({error}); is a quote left open?") from None


def text_of(value: object) -> str:
    """Return the text of a value in a workbook."""
    return "" if value is None else _clean(str(value).translate(_INVISIBLE))


def split(text: str, delimiter: str) -> Rows:
    """Split text into cells."""
    return [[Cell(_clean(field), i, j) for j, field in enumerate(row)] for i, row in _fields(text, delimiter)]


def grid_of(content: str | list[list[Any]] | np.ndarray, mark: str | None) -> tuple[np.ndarray, str | None]:
    """Return a file as a rectangle of text, which is far lighter than its cells, and the delimiter.

    A workbook's own numbers get the decimal `mark`, and never just three decimals, which could be thousands.
    """

    def written(value: Any) -> str:
        if type(value) is Cell:
            value = float(value.text) if value.native else value.text
        if type(value) is not float:
            return text_of(value)
        digits = repr(value).removesuffix(".0")
        return digits.replace(".", mark or ".") + "0" * (digits[-4:-3] == ".")

    if isinstance(content, np.ndarray):
        raise ValueError("an npy file has no dates; save it as xlsx or CSV")
    if isinstance(content, str):
        delimiter = find_delimiter(content)
        # Without any quotes in the text, stripping does the same and is quicker.
        clean: Any = _clean if any(quote in content for quote in _QUOTES) else str.strip
        rows = [tuple(map(clean, row)) for _, row in _fields(content, delimiter)]
    else:
        delimiter, rows = None, [tuple(map(written, row)) for row in content]
    width = max(map(len, rows), default=0)
    if len(rows) * width > _MAX_GRID:
        raise ValueError(f"it spans {len(rows):,} rows and {width:,} columns; is there a stray cell?")
    padded = (row if len(row) == width else row + ("",) * (width - len(row)) for row in rows)
    return np.fromiter(itertools.chain.from_iterable(padded), object).reshape(len(rows), width), delimiter


def cell_at(grid: np.ndarray, row: int, column: int) -> Cell:
    """Return one cell of such a rectangle."""
    return Cell(grid[row, column], row, column)


def find_delimiter(text: str) -> str:
    """Return the delimiter that leaves the most text inside numbers."""
    if declared := re.match(r'"?sep=(.)"?\s', text, re.IGNORECASE):
        return declared[1]
    sample = "\n".join(line[:2000] for line in text[: 2**22].splitlines() if line.strip())[:100_000]

    def score(delimiter: str) -> int:
        total = 0
        # The 2030 of "Bond 2030;0.5" is part of a label.
        for row in split(_LABEL.sub("label ", sample) if delimiter == " " else sample, delimiter):
            numbers = [cell.text for cell in row if cell.numeric]
            if delimiter != " ":
                total += sum(map(len, numbers)) * (len(row) > 1)
            # Blanks do not part "Bond 2030 A,5" or "Asset 1,250", and "100,250,300" is not one number.
            elif numbers and row[-1].numeric and numbers[-1].count(",") < 2:
                parted = "," not in numbers[-1] or len(numbers) > 1 or len(row) == 1
                total += sum(len(number.rstrip(",")) for number in numbers) * parted
        return total

    scores = {delimiter: score(delimiter) for delimiter in ",;\t| "}
    return max(scores, key=scores.__getitem__)
