"""A script that reads one workbook or MATLAB file, and prints what it holds as JSON. `isolated` runs it.

It imports nothing of relaymarket, so that it starts quickly. A problem is printed as {"problem": text}.
"""

import io
import json
import re
import resource
import sys
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

CPU_SECONDS = 60

# The reader of workbooks gives an error such as #DIV/0!, and a formula that was never worked out, as an empty cell.
# These changes to a sheet's XML turn both into text, which is then refused like any other text for a number.
_SHOW_AS_TEXT = {
    rb"""(<(?:\w+:)?c\s[^<>]*\bt=["'])e(["'])""": rb"\1str\2",
    rb'<c (r="\w+")(?![^<>]*t="str")[^<>]*><f\b[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v></v>)?</c>': (
        rb'<c \1 t="str"><v>=a formula without its result</v></c>'
    ),
    rb'<table:table-cell(?=[^<>]*:value-type="error")(?:[^<>]*( table:number-columns-repeated="\d+"))?[^<>]*?(/?)>': (
        rb'<table:table-cell\1 office:value-type="string" office:string-value="#ERROR"\2>'
    ),
}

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
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    unpacked = _unpacked(path, most_bytes)
    looks_deleted = any(re.search(pattern, unpacked.getvalue()) for pattern in _HIDDEN_OR_STRUCK_OUT)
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
        # Cells that are merged down a column show one value for all their rows.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
            for row in rows[top + 1 : bottom + 1] if left <= last_column else []:
                row[left] = rows[top][left]
        sheets[about.name] = rows
    return {"sheets": sheets, "looks_deleted": looks_deleted}


def _unpacked(path: str, most_bytes: int) -> io.BytesIO:
    if not zipfile.is_zipfile(path):
        return io.BytesIO(Path(path).read_bytes())
    unpacked = io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(unpacked, "w") as copy:
        if sum(member.file_size for member in source.infolist()) > most_bytes:
            raise TooLarge
        for member in source.infolist():
            content = source.read(member)
            for pattern, replacement in _SHOW_AS_TEXT.items() if member.filename.endswith(".xml") else ():
                content = re.sub(pattern, replacement, content)
            copy.writestr(member.filename, content)
    unpacked.seek(0)
    return unpacked


def _text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else re.sub(r"[\r\n]+", " ", str(cell))


def read_mat(path: str, wanted: list[str], most_values: int, out: str) -> dict[str, Any]:
    """The shape and class of each variable. Those that are wanted, and hold numbers, are saved in the .npz `out`."""
    import numpy as np
    from scipy.io import loadmat, whosmat

    variables = {name: (shape, its_class) for name, shape, its_class in whosmat(path, appendmat=False)}
    names = [
        name
        for name, (shape, its_class) in variables.items()
        if name in wanted
        and re.fullmatch(r"double|single|u?int\d+", its_class)
        and np.prod(shape, dtype=float) <= most_values
    ]
    loaded: Any = loadmat(path, appendmat=False, variable_names=names) if names else {}
    np.savez(out, **{f"variable {name}": loaded[name] for name in names})
    return variables


def main() -> None:
    order = json.load(sys.stdin)
    limits = {resource.RLIMIT_DATA: order["memory"], resource.RLIMIT_CPU: CPU_SECONDS, resource.RLIMIT_CORE: 0}
    for limit, most in limits.items():
        with suppress(ValueError, OSError):  # The limit is lower already, or this system lacks it.
            resource.setrlimit(limit, (most, most))
    try:
        reader: Any = {"workbook": read_workbook, "mat": read_mat}[order["reader"]]
        answer = {"result": reader(**order["arguments"])}
    except (TooLarge, MemoryError):
        answer = {"problem": "is too large"}
    except Exception as error:
        answer = {"problem": f"is damaged, too large or of another kind ({type(error).__name__}: {error!s:.100})"}
    sys.stdout.write(json.dumps(answer))


if __name__ == "__main__":
    main()
