"""Finds the table in a file's lines: its delimiter, its header under any title, and its rows."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.scenario.files.cells import INVISIBLE, heading_words, is_number

HEAD = 100  # the header is among a file's first lines with text
DELIMITERS = ",;\t| "

_BLANKS = " \t\n\r\f\v\xa0\u2007\u2009\u202f\u3000" + INVISIBLE
_SEP_LINE = re.compile(r'"?sep=(.)', re.IGNORECASE)


def read_head(lines: Iterator[str]) -> list[str]:
    """The first lines, enough to hold any title and the header. The others stay in `lines`."""
    head: list[str] = []
    with_text = 0
    for line in islice(lines, 100 * HEAD):
        head.append(line)
        if (with_text := with_text + any(map(str.isalnum, line[:1000]))) == HEAD:
            break
    return head


def split(lines: Iterable[str], delimiter: str) -> list[str]:
    """The cells of the row that begins with the first line, or none if it cannot be split so."""
    try:
        row = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip(_BLANKS) for cell in row]


def _is_remark(cells: list[str]) -> bool:
    """A comment, as against the row of a user named #1; or the JSON atop each of several joined k7 files."""
    return not re.search(r"\d", "".join(cells[1:])) if cells[0].startswith("#") else cells[-1].endswith("}")


class Headings:
    """Knows a column by its heading, in any case, punctuation or order of words."""

    def __init__(self, keys: Iterable[str], synonyms: Mapping[str, str]) -> None:
        self._keys: dict[str, str] = {}
        for spelling, key in {**synonyms, **{key: key for key in keys}}.items():
            self._keys.update(dict.fromkeys(self._forms(spelling), key))

    def key(self, heading: str) -> str | None:
        return next((self._keys[form] for form in self._forms(heading) if form in self._keys), None)

    @staticmethod
    def _forms(heading: str) -> tuple[str, str]:
        words = heading_words(heading)
        return "".join(words), " ".join(sorted(words))


class Table:
    """The rows under a header. `keys` has each column's key, or None where its heading is empty or unknown."""

    def __init__(self, path: Path, head: list[str], start: int, delimiter: str, headings: Headings) -> None:
        self.path, self.header_line = path, start + 1
        self._head, self._delimiter = head, delimiter
        self.headings = split(head[start:], delimiter)
        self.keys = [headings.key(heading) for heading in self.headings]

    @classmethod
    def find(cls, path: Path, head: list[str], headings: Headings, least: int = 2) -> "Table | None":
        """The table whose header is the line that names most columns, and at least so many."""
        declared = [found[1] for line in head[:3] if (found := _SEP_LINE.match(line))]
        best, most = None, least - 1
        for delimiter in declared[:1] or DELIMITERS:
            for start, line in enumerate(head):
                if (least > 1 and delimiter not in line) or (delimiter == " " and re.search("[,;\t]", line)):
                    continue
                cells = [cell for cell in split(islice(head, start, start + 20), delimiter) if cell][:200]
                keys = [key for cell in cells if (key := headings.key(cell))]
                if len(set(keys)) > most and (delimiter != " " or len(keys) > len(cells) / 2):  # and not just prose
                    best, most = (start, delimiter), len(set(keys))
        return best and cls(path, head, *best, headings)

    def rows(self, rest: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row that holds something, with the line on which it begins. `rest` are the lines after the head."""
        self._check_header()
        lines = chain(self._head[self.header_line - 1 :], rest)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        width, following = len(self.headings), self.header_line
        try:
            for row in reader:
                line, following = following, self.header_line + reader.line_num
                cells = [cell.strip(_BLANKS) for cell in row]
                if not any(cells) or cells == self.headings:  # files joined together repeat their header
                    continue
                if cells[0].startswith(("#", '{"')) and _is_remark(cells):
                    continue
                if following > line + 1 and any("\n" in cell for cell in cells):
                    raise BadInput(f"{self.path}, line {line}: a quoted cell runs on past its line. Close its quote.")
                if any(cells[width:]):
                    commas = " Put decimal commas in quotes, or use semicolons." * (self._delimiter == ",")
                    raise BadInput(
                        f"{self.path}, line {line}, column {width + 1}: the row has {len(cells)} cells and the header "
                        f"only {width}. Give every column a heading.{commas}"
                    )
                yield line, cells
        except csv.Error as error:
            raise BadInput(f"{self.path}, line {following}: {error}. Check that each quote is closed.") from None

    def place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {self.headings[column][:40] or column + 1}"

    def _check_header(self) -> None:
        for column, key in enumerate(self.keys):
            if key and (first := self.keys.index(key)) != column:
                raise BadInput(
                    f"{self.place(self.header_line, column)}: columns {first + 1} and {column + 1} are both {key}. "
                    "Keep one."
                )
        named = sum(map(bool, self.keys))
        for index, line in enumerate(self._head[: self.header_line - 1]):
            cells = [cell for cell in split([line], self._delimiter) if cell]
            if len(cells) >= named - 1 and sum(map(is_number, cells)) >= 2 and not cells[0].startswith(("#", "{")):
                raise BadInput(
                    f"{self.path}, line {index + 1} looks like a row, but the header is below it, on line "
                    f"{self.header_line}. Move the header up, or begin a title with #."
                )
