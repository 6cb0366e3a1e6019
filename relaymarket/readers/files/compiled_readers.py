"""A script that reads one workbook or MATLAB file, and prints what it holds as JSON. `isolated` runs it.

It imports nothing of relaymarket, so that it starts quickly. A problem is printed as {"problem": text}.
"""

import io
import json
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

CPU_SECONDS = 60

# The reader of workbooks gives an error such as #DIV/0!, and a formula that was never computed, as an empty cell.
# These changes to a sheet's XML turn both into text, which is then refused like any other text for a number.
_AS_TEXT = rb'<\1c \2 t="str"><\1v>=a formula without its result</\1v></\1c>'
_FORMULA = (
    rb"""<((?:\w+:)?)c\s(?=[^<>]*?\b(r=["']\w+["']))?%b[^<>]*>\s*<\1f\b[^<>]*(?:/>|>[^<>]*</\1f>)\s*%b\s*</\1c>"""
)
_SHOW_AS_TEXT = {
    rb"""(<(?:\w+:)?c\s[^<>]*\bt=["'])e(["'])""": rb"\1str\2",
    _FORMULA % (rb"""(?![^<>]*t=["']str)""", rb"(?:<\1v ?/>|<\1v></\1v>)?"): _AS_TEXT,
    rb'<table:table-cell(?=[^<>]*:value-type="error")(?:[^<>]*( table:number-columns-repeated="\d+"))?[^<>]*?(/?)>': (
        rb'<table:table-cell\1 office:value-type="string" office:string-value="#ERROR"\2>'
    ),
    rb'<table:table-cell(?=[^<>]*:formula=)(?![^<>]*value=)((?: (?!office:)[^\s<>=]+="[^"]*")*)[^<>]*?'
    rb"(?:/>|>\s*</table:table-cell>)": (
        rb'<table:table-cell office:value-type="string" office:string-value="=a formula without its result"\1/>'
    ),
}
# A program that cannot compute formulas stores 0 or nothing as their results, and marks the workbook in these ways.
_NOT_COMPUTED = rb"""fullCalcOnLoad=["'](?:1|true)|calc(?:OnSave|Completed)=["'](?:0|false)"""
_STAND_IN_AS_TEXT = {_FORMULA % (b"", rb"(?:<\1v ?/>|<\1v>(?:0|0\.0)?</\1v>)?"): _AS_TEXT}

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

Merge = tuple[tuple[int, int], tuple[int, int]]  # The row and column of the first cell, and those of the last.

# The reader of workbooks does not report these. Each stands first for Excel, then for OpenDocument.
_HIDDEN_OR_STRUCK_OUT = (
    rb'<(?:\w+:)?row\s[^<>]*\bhidden="(?:1|true)"',
    rb'<table:table-row\s[^<>]*:visibility="(?:collapse|filter)"',
    rb'<(?:\w+:)?strike(?: val="(?:1|true)")? ?/>',
    rb':text-line-through-style="(?!none)',
)


class TooLarge(Exception):
    pass


def read_workbook(path: str, most_bytes: int, most_cells: int) -> dict[str, Any]:
    """The rows of each visible sheet, from its cell A1, and whether anything in the file looks deleted."""
    from python_calamine import CalamineWorkbook, MergedCellsNotSupported, SheetTypeEnum, SheetVisibleEnum

    unpacked = _unpacked(path, most_bytes)
    looks_deleted = any(re.search(pattern, unpacked.getvalue()) for pattern in _HIDDEN_OR_STRUCK_OUT)
    merges_in_ods = _merges_in_ods(unpacked)
    unpacked.seek(0)
    book = CalamineWorkbook.from_filelike(unpacked)
    sheets = {}
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        sheet = book.get_sheet_by_name(about.name)
        last_row, last_column = sheet.end or (0, 0)
        most_cells -= (last_row + 1) * (last_column + 1)
        if most_cells < 0:
            raise TooLarge
        rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
        try:
            merges = sheet.merged_cell_ranges or []
        except MergedCellsNotSupported:
            merges = merges_in_ods.get(about.name, [])
        _fill_merged(rows, merges)
        sheets[about.name] = rows
    return {"sheets": sheets, "looks_deleted": looks_deleted}


def _fill_merged(rows: list[list[str]], merges: list[Merge]) -> None:
    """Merged cells show one value for all their rows. A number, unlike a title, also holds for each column in use."""
    in_use = [column for column, cells in enumerate(zip(*rows, strict=True)) if any(cells)]
    for (top, left), (bottom, right) in merges:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        value = rows[top][left]
        is_number = re.match(r"[-+−]?[\d.,]+(e[-+]?\d+)?( ?dBm?)?$", value)
        columns = [column for column in in_use if left <= column <= right] if is_number else [left]
        for row in rows[top : bottom + 1]:
            for column in columns:
                row[column] = value


def _merges_in_ods(book: io.BytesIO) -> dict[str, list[Merge]]:
    """The merged cells of each sheet of an OpenDocument file, which the reader of workbooks does not report."""
    if b"-spanned=" not in book.getvalue() or not (content := zipfile.Path(book, "content.xml")).exists():
        return {}
    sheets = {}
    merges: list[Merge] = []
    row = column = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content.read_bytes())):
        tag = element.tag.removeprefix(_ODS)
        if tag in ("table-cell", "covered-table-cell"):
            height, width = _count(element, "rows-spanned"), _count(element, "columns-spanned")
            if height * width > 1:
                merges.append(((row, column), (row + height - 1, column + width - 1)))
            column += _count(element, "columns-repeated")
        elif tag == "table-row":
            row, column = row + _count(element, "rows-repeated"), 0
        elif tag == "table":
            sheets[element.get(f"{_ODS}name", "")] = merges
            merges, row = [], 0
        element.clear()
    return sheets


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_ODS}number-{what}", 1))


def _unpacked(path: str, most_bytes: int) -> io.BytesIO:
    if not zipfile.is_zipfile(path):
        return io.BytesIO(Path(path).read_bytes())
    unpacked = io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(unpacked, "w") as copy:
        if sum(member.file_size for member in source.infolist()) > most_bytes:
            raise TooLarge
        about = b"".join(source.read(name) for name in source.namelist() if name.endswith("workbook.xml"))
        changes = _SHOW_AS_TEXT | (_STAND_IN_AS_TEXT if re.search(_NOT_COMPUTED, about) else {})
        for member in source.infolist():
            content = source.read(member)
            for pattern, replacement in changes.items() if member.filename.endswith(".xml") else ():
                content = re.sub(pattern, replacement, content)
            copy.writestr(member.filename, content)
    return unpacked


def _text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else re.sub(r"[\r\n]+", " ", str(cell))


def read_mat(path: str, wanted: list[str], most_values: int, out: str) -> dict[str, Any]:
    """The shape and class of each variable. Those that are wanted, and hold numbers, are saved in the .npz `out`."""
    import numpy as np
    from scipy.io import loadmat

    # `save -append` may leave an older variable of the same name in the file, and the last one counts.
    variables = {name: (shape, its_class, part) for name, shape, its_class, part in _variables_in_mat(path)}
    arrays: dict[str, Any] = {
        f"variable {name}": loadmat(part, appendmat=False)[name]
        for name, (shape, its_class, part) in variables.items()
        if name in wanted
        and re.fullmatch(r"double|single|u?int\d+", its_class)
        and np.prod(shape, dtype=float) <= most_values
    }
    np.savez(out, **arrays)
    return {name: about[:2] for name, about in variables.items() if not name.startswith("__")}


def _variables_in_mat(path: str) -> Iterator[tuple[str, tuple[int, ...], str, Any]]:
    """Each variable's name, shape and class, and a file to load it from. One variable cannot spoil the others."""
    from scipy.io import whosmat

    for part in _parts_of_mat(path):
        try:
            listed: Any = whosmat(part, appendmat=False)
        except TypeError:  # SciPy cannot list an object, such as a string or a table.
            listed = [(_name_of_object(part), (), "object")]
        yield from ((*about, part) for about in listed)


def _parts_of_mat(path: str) -> Iterator[Any]:
    """A file for each variable. It follows the header as a tag, which ends in its size, and then its bytes."""
    with Path(path).open("rb") as file:
        header = file.read(128)
        if 0 in header[:4]:  # This is version 4, which has no header, and only matrices.
            yield path
            return
        while tag := file.read(8):
            size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
            yield io.BytesIO(header + tag + file.read(size))


def _name_of_object(part: Any) -> str:
    from scipy.io import loadmat

    try:
        return next(name for name in loadmat(part) if not name.startswith("__"))
    except Exception:
        return "(an object)"


def _limit(memory: int) -> None:
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        limits = {resource.RLIMIT_DATA: memory, resource.RLIMIT_CPU: CPU_SECONDS, resource.RLIMIT_CORE: 0}
        for limit, most in limits.items():
            with suppress(ValueError, OSError):  # The limit is lower already, or this system lacks it.
                resource.setrlimit(limit, (most, most))


def main() -> None:
    order = json.load(sys.stdin)
    _limit(order["memory"])
    try:
        reader: Any = {"workbook": read_workbook, "mat": read_mat}[order["reader"]]
        answer = {"result": reader(**order["arguments"])}
    except TooLarge, MemoryError:
        answer = {"problem": "is too large"}
    except Exception as error:
        answer = {"problem": f"is damaged, too large or of another kind ({type(error).__name__}: {error!s:.100})"}
    sys.stdout.write(json.dumps(answer))


if __name__ == "__main__":
    main()
