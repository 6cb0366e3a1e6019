"""Finds the table in a file's lines: its delimiter, its header under any title, its comments and its rows."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path

from protocol.errors import BadInput
from protocol.text import plain
from relaymarket.readers.files.cells import INVISIBLE, heading_words, is_number

HEAD = 100  # The header is among this many first lines with text.
DELIMITERS = ",;\t| "

_BLANKS = " \t\n\r\f\v\xa0\u2007\u2009\u202f\u3000" + INVISIBLE
_SEP_LINE = re.compile(r'"?sep=(.)', re.IGNORECASE)
SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"  # A spreadsheet's error is a cell, not a comment.
# The signs of Python and the shell, C, Markdown, MATLAB, SQL and batch files. The last three may also
# begin a name, and so it matters what follows them.
_COMMENT_SIGN = re.compile(rf"[ \t\xa0]*(?:(?!{SHEET_ERROR})[#\uff03]+|//+|```|%+(?=\s|\w[\w.]|\d)|(?:--|REM)(?= ))")
_SEMICOLON_COMMENT = re.compile(r" *;+[^;]*$")
_COLUMNS_LABEL = re.compile(r"\s*(?:(?:columns?|cols|fields|format|header)\s*[:=]|fields\t)", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"# ?\d+")
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d?:\d\d\S*")
_ONE_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)? *")
_NAME_KEYS = ("name", "src", "dst")

Row = tuple[int, list[str]]  # The line on which a row begins, and its cells.


def read_head(lines: Iterator[str]) -> list[str]:
    """The first lines, enough to hold any title and the header. The others stay in `lines`."""
    head: list[str] = []
    with_text = 0
    for line in islice(lines, 100 * HEAD):
        head.append(line)
        with_text += any(map(str.isalnum, line[:1000]))
        if with_text == HEAD:
            break
    return head


def split(lines: Iterable[str], delimiter: str) -> list[str]:
    """The cells of the row that begins with the first line, or none if it cannot be split so."""
    try:
        row = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip(_BLANKS) for cell in row]


def comment_sign(line: str, delimiter: str) -> str:
    """The sign that makes the line a comment, with any indent before it. It is empty for other lines."""
    if found := _COMMENT_SIGN.match(line):
        return found[0]
    if delimiter != ";" and _SEMICOLON_COMMENT.match(line):
        return line[: line.rindex(";") + 1]
    return ""


def delimiters_of(head: list[str], usual: Iterable[str] = DELIMITERS) -> list[str]:
    """The delimiters to try. Excel's line `sep=;` leaves only one."""
    declared = [found[1] for line in head[:3] if (found := _SEP_LINE.match(line)) and found[1] != '"']
    return declared[:1] or list(usual)


class Headings:
    """Knows a column by its heading, in any case, punctuation or order of words."""

    def __init__(self, keys: Iterable[str], synonyms: Mapping[str, str]) -> None:
        self._keys: dict[str, str] = {}
        for spelling, key in {**{key: key for key in keys}, **synonyms}.items():
            self._keys.update(dict.fromkeys(self._forms(spelling), key))

    def key(self, heading: str) -> str | None:
        return next((self._keys[form] for form in self._forms(heading) if form in self._keys), None)

    @staticmethod
    def _forms(heading: str) -> tuple[str, str]:
        words = heading_words(heading) or [heading]
        return "".join(words), " ".join(sorted(words))


class Table:
    """The rows under a header. `keys` has each column's key, or None where its heading is empty or unknown."""

    def __init__(self, path: Path, head: list[str], header_line: int, delimiter: str, headings: list[str]) -> None:
        """For a table without a header, `headings` is empty and `header_line` is the line before the first row."""
        self.path, self.header_line, self.delimiter, self.headings = path, header_line, delimiter, headings
        self.keys: list[str | None] = [None] * len(headings)
        self.commented_out: list[int] = []  # The first few comments that look like rows.
        self._head = head

    @classmethod
    def find(cls, path: Path, head: list[str], known: Headings, least: int = 2) -> Table | None:
        """The table whose header is the line that names most columns, and at least so many."""
        best, best_rank = None, (False, least - 1)
        for delimiter in delimiters_of(head):
            for start, line in enumerate(head):
                if (least > 1 and delimiter not in line) or (delimiter == " " and re.search("[,;\t]", line[1:])):
                    continue
                headings = _headings_at(head, start, delimiter)
                filled = [cell for cell in headings if cell][:200]
                keys = [key for cell in filled if (key := known.key(cell))]
                if len(set(keys)) < least or (delimiter == " " and len(keys) <= len(filled) / 2):
                    continue  # Prose may hold a few keys too.
                # A plain header goes before one in a comment, which may be an older one.
                is_comment = bool(comment_sign(line, delimiter))
                is_plain = len(set(keys)) > 1 and not is_comment and not any(map(is_number, filled))
                rank = is_plain, len(set(keys))
                if rank > best_rank or (rank == best_rank and is_comment and _follows_in_comment(head, start, best)):
                    best, best_rank = cls(path, head, start + 1, delimiter, headings), rank
        if best:
            best._fit_commented_header()
            best._fit_row_numbers()
            best.keys = [known.key(heading) for heading in best.headings]
        return best

    def rows(self, rest: Iterator[str]) -> Iterator[Row]:
        """Each row that holds something. `rest` are the lines after the head."""
        self._check_header()
        width = len(self.headings)
        skipped = self._lines_before_rows()
        lines = self._without_comments(chain(self._head[skipped:], rest), skipped + 1)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        following = skipped + 1
        try:
            for row in reader:
                line, following = following, skipped + 1 + reader.line_num
                cells = [cell.strip(_BLANKS) for cell in row]
                if not any(cells) or cells == self.headings:  # Files that were joined repeat their header.
                    continue
                if cells[0].startswith(("#", '{"')) and _is_remark(cells):
                    continue
                if following > line + 1 and any("\n" in cell for cell in cells):
                    raise BadInput(f"{self.path}, line {line}: a quoted cell runs on past its line. Close its quote.")
                if cells[-1] in self.headings:
                    self._check_not_reordered(cells, line)
                if width and (len(cells) > width or " #" in cells[-1]):
                    cells = self._without_end_comment(self._with_time_joined(cells))
                if width and any(cells[width:]):
                    commas = " Put decimal commas in quotes, or use semicolons." * (self.delimiter == ",")
                    raise BadInput(
                        f"{self.path}, line {line}, column {width + 1}: the row has {len(cells)} cells and the header "
                        f"only {width}. Give every column a heading.{commas}"
                    )
                yield line, cells
        except csv.Error as error:
            raise BadInput(f"{self.path}, line {following}: {error}. Check that each quote is closed.") from None

    def sample(self, keys: Iterable[str]) -> list[str]:
        """The cells of these columns in the first rows."""
        columns = [self.keys.index(key) for key in keys]
        rows = (split([line], self.delimiter) for line in self._plain_lines())
        return [row[column] for row in rows for column in columns if column < len(row)]

    def place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, {self.column_name(column)}"

    def column_name(self, column: int) -> str:
        heading = self.headings[column][:40] if column < len(self.headings) else ""
        return f"column {plain(heading) or column + 1}"

    def _lines_before_rows(self) -> int:
        """A heading in quotes may run over several lines."""
        return self.header_line + sum(heading.count("\n") for heading in self.headings)

    def _plain_lines(self) -> list[str]:
        """The lines of the head that lie below the header and are no comments."""
        below = self._head[self._lines_before_rows() :]
        return [line for line in below if line.strip() and not comment_sign(line, self.delimiter)]

    def _fit_commented_header(self) -> None:
        """A header in a comment need not have the delimiter of its rows, and its # may head a column that counts."""
        line = self._head[self.header_line - 1]
        if not comment_sign(line, self.delimiter) or not (rows := self._plain_lines()):
            return
        if self.delimiter in " \t" and split([line], self.delimiter)[:1] == ["#"]:
            cells = [cell for cell in split(rows[:1], self.delimiter) if cell]
            if len(cells) == sum(map(bool, self.headings)) + 1 and cells[0].isdigit() and not is_number(cells[1]):
                self.headings = ["#", *self.headings]
        width = sum(map(bool, self.headings))
        for delimiter in (self.delimiter, *DELIMITERS):
            if len(split(rows[:1], delimiter)) >= width and (delimiter != " " or not re.search(", |; ", rows[0])):
                self.delimiter = delimiter
                return

    def _fit_row_numbers(self) -> None:
        """R numbers its rows in quotes, and gives that column no heading."""
        rows = self._plain_lines()
        is_wider = all(len(split([row], self.delimiter)) == len(self.headings) + 1 for row in rows)
        if rows and is_wider and all(re.match(r'"\d+"', row) for row in rows):
            self.headings = ["", *self.headings]

    def _with_time_joined(self, cells: list[str]) -> list[str]:
        """Where spaces part the cells, they also part a date from its time."""
        if self.delimiter != " " or "time" not in self.keys or "date" in self.keys:
            return cells
        column = self.keys.index("time")
        moment = " ".join(cells[column : column + 2])
        return [*cells[:column], moment, *cells[column + 2 :]] if _DATE_AND_TIME.fullmatch(moment) else cells

    def _without_end_comment(self, cells: list[str]) -> list[str]:
        """A comment may follow the number in the last column."""
        last = len(self.headings) - 1
        value, sign, _ = self.delimiter.join(cells[last:]).partition(" #")
        has_comment = sign and self.keys[last] not in _NAME_KEYS and _ONE_NUMBER.fullmatch(value)
        return [*cells[:last], value.strip()] if has_comment else cells

    def _check_not_reordered(self, cells: list[str], line: int) -> None:
        if cells != self.headings and sorted(cells) == sorted(self.headings):
            raise BadInput(
                f"{self.path}, line {line} repeats the header of line {self.header_line} in another order. "
                "Give all rows one order of columns."
            )

    def _without_comments(self, lines: Iterable[str], first: int) -> Iterator[str]:
        """Puts an empty line for each comment. `#1` is a name, unless it stands among rows that begin with numbers."""
        starts = [cells[0] for line in self._plain_lines() if (cells := split([line], self.delimiter))]
        begins_with_name = any(key in _NAME_KEYS for key in self.keys[:1]) and not (
            starts and all(map(is_number, starts))
        )
        for number, line in enumerate(lines, first):
            if not line[0].isdigit() and comment_sign(line, self.delimiter):
                self._check_not_reordered(_headings_at([line], 0, self.delimiter), number)
                cells = split([line], self.delimiter) or [""]
                if not (begins_with_name and _NUMBERED_NAME.fullmatch(cells[0])):
                    if len(self.commented_out) < 10 and any(map(is_number, cells[1:])):
                        self.commented_out.append(number)
                    line = "\n"
            yield line

    def _check_header(self) -> None:
        first_column: dict[str, int] = {}
        for column, key in enumerate(self.keys):
            if key and (first := first_column.setdefault(key, column)) != column:
                raise BadInput(
                    f"{self.place(self.header_line, column)}: columns {first + 1} and {column + 1} are both {key}. "
                    "Keep one."
                )
        for number, line in enumerate(self._head[: self.header_line - 1] if self.headings else [], 1):
            cells = [cell for cell in split([line], self.delimiter) if cell]
            is_title = comment_sign(line, self.delimiter) or not cells or cells[0].startswith(("#", "{"))
            if not is_title and len(cells) >= len(first_column) - 1 and sum(map(is_number, cells)) >= 2:
                raise BadInput(
                    f"{self.path}, line {number} looks like a row, but the header is below it, on line "
                    f"{self.header_line}. Move the header up, or begin a title with #."
                )


def _headings_at(head: list[str], start: int, delimiter: str) -> list[str]:
    """The cells of a line that may be the header, without a comment sign such as numpy.savetxt writes."""
    line = head[start]
    if not (sign := comment_sign(line, delimiter)):
        return split(islice(head, start, start + 20), delimiter)
    text = line.removeprefix(sign)
    if label := _COLUMNS_LABEL.match(text):
        text = text[label.end() :]
    return split([text.lstrip()], delimiter)


def _follows_in_comment(head: list[str], start: int, earlier: Table | None) -> bool:
    """Whether only comments lie between an earlier header and this line. The one next to the rows is in force."""
    between = head[earlier.header_line - 1 : start] if earlier else []
    return bool(between) and all(comment_sign(line, ",") or not line.strip() for line in between)


def _is_remark(cells: list[str]) -> bool:
    """Whether it is a comment that a spreadsheet put in quotes, or the JSON atop one of several joined k7 files."""
    return not re.search(r"\d", "".join(cells[1:])) if cells[0].startswith("#") else cells[-1].endswith("}")
