import re
import zipfile

import pytest
from openpyxl import Workbook
from openpyxl.styles import Font

BUDGET = {"relay.power": 10}
ROWS = [["Survey"], [], [None, "Name", "a", "b", "d"], [None, "Zoë", 1.234, 0.4, 3], [None, 7, 2, "0.6"]]
MARKET = ("Zoë", "7"), [[[1.234, 2], [0.4, 0.6], [3, 0]]]
ODS = """<?xml version="1.0"?><office:document-content
xmlns:office="urn:oasis:names:tc:opendocument:xmlns:office:1.0" xmlns:calcext="urn:calcext"
xmlns:table="urn:oasis:names:tc:opendocument:xmlns:table:1.0"
xmlns:text="urn:oasis:names:tc:opendocument:xmlns:text:1.0"
><office:body><office:spreadsheet><table:table table:name="Users">{}</table:table></office:spreadsheet></office:body
></office:document-content>"""


@pytest.fixture
def xlsx(tmp_path):
    def xlsx(change=lambda book: None):
        book = Workbook()
        book.active.append(["Notes on the survey"])
        sheet = book.create_sheet("Users")
        for row in ROWS:
            sheet.append(row)
        change(book)
        book.save(tmp_path / "u.xlsx")
        return tmp_path / "u.xlsx"

    return xlsx


@pytest.fixture
def ods(tmp_path):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        if value == "#DIV/0!":
            kind += ' office:string-value="" calcext:value-type="error"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    def ods(rows=ROWS, repeats=1, visibility="visible"):
        row_tag = f'<table:table-row table:number-rows-repeated="{repeats}" table:visibility="{visibility}">'
        content = "".join(f"{row_tag}{''.join(map(cell, row or [None]))}</table:table-row>" for row in rows)
        with zipfile.ZipFile(tmp_path / "u.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr("content.xml", ODS.format(content))
        return tmp_path / "u.ods"

    return ods


def test_a_workbook_is_a_users_table_alone_or_in_a_scenario(xlsx, ods, write, market):
    assert market(xlsx(), BUDGET) == MARKET
    assert market(write("s.toml", f'users_file = "{ods().name}"'), BUDGET) == MARKET


def test_rows_that_look_deleted_are_read_with_a_warning(xlsx, ods, market, caplog):
    def warns(path):
        caplog.clear()
        assert market(path, BUDGET) == MARKET
        return "hidden rows or struck-out text" in caplog.text

    def hide(book):
        book["Users"].row_dimensions[5].hidden = True

    def strike_out(book):
        book["Users"]["B5"].font = Font(strike=True)

    def embolden(book):
        book["Users"]["B5"].font = Font(bold=True, strike=False)

    assert warns(xlsx(hide))
    assert warns(xlsx(strike_out))
    assert warns(ods(visibility="filter"))
    assert not warns(xlsx(embolden))
    assert not warns(ods())


def test_of_several_tables_the_first_is_read_unless_the_scenario_names_one(xlsx, write, market, refusal, caplog):
    def add_sheet(book):
        book.copy_worksheet(book["Users"])["B4"] = "Ada"
        book["Users Copy"].merge_cells("E4:E5")

    assert market(xlsx(add_sheet), BUDGET) == MARKET
    assert "read from the sheet 'Users', not 'Users Copy'" in caplog.text
    names, [(_, _, d)] = market(write("s.toml", 'users_file = "u.xlsx"\nusers_sheet = "Users Copy"'), BUDGET)
    assert (names, d) == (("Ada", "7"), [3, 3])
    assert "has no visible sheet 'x'" in refusal(write("s.toml", 'users_file = "u.xlsx"\nusers_sheet = "x"'))


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("E5", "#DIV/0!", "u.xlsx, line 5, column d: '#DIV/0!' is no number"),
        ("E5", "=C5*2", "line 5, column d: '=a formula without its result' is no number"),
        ("XFD1048576", 1, "A workbook may have 2,000,000 cells"),
        ("Z100000", 1, "too large. A workbook may have 2,000,000 cells"),
    ],
)
def test_a_bad_cell_never_counts_as_empty(xlsx, refusal, cell, value, message):
    assert message in refusal(xlsx(lambda book: book["Users"].__setitem__(cell, value)), BUDGET)


def test_an_open_document_with_an_error_or_endless_rows_is_refused(ods, refusal):
    assert "line 6, column d: '#ERROR' is no number" in refusal(ods([*ROWS, [None, "x", 1, 1, "#DIV/0!"]]), BUDGET)
    assert "A workbook may have 2,000,000 cells" in refusal(ods(repeats=10**9), BUDGET)


def test_a_workbook_is_measured_before_it_is_unpacked(xlsx, refusal):
    with zipfile.ZipFile(path := xlsx(), "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(65 << 20))
    assert "64 MiB after unpacking" in refusal(path, BUDGET)


def rewrite(path, member, *changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in changes:
        members[member], count = re.subn(old, new, members[member])
        assert count, old
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("cell", "mark", "d"),
    [
        ('<c r="E4"><f>1+2</f><v>0</v></c>', 'fullCalcOnLoad="1"', None),
        ('<c s="0" r="E4" t="str"><f>1+2</f><v></v></c>', 'fullCalcOnLoad="true"', None),
        ('<c r="E4"><f t="shared" si="0"/><v>0</v></c>', 'calcMode="manual" calcOnSave="0"', None),
        ('<x:c xmlns:x="urn:x" r="E4"><x:f>1+2</x:f></x:c>', "", None),
        ('<c r="E4"><f>1+2</f><v>3</v></c>', 'fullCalcOnLoad="1"', 3),
        ('<c r="E4"><v>0</v></c>', 'fullCalcOnLoad="1"', 0),
        ('<c r="E4"><f>1-1</f><v>0</v></c>', "", 0),
        ('<c r="E4" t="str"><f>""</f><v></v></c>', "", 0),
    ],
)
def test_a_formula_counts_only_if_it_was_computed(xlsx, market, refusal, cell, mark, d):
    path = rewrite(xlsx(), "xl/worksheets/sheet2.xml", ('<c r="E4".*?</c>', cell))
    rewrite(path, "xl/workbook.xml", ('fullCalcOnLoad="1"', mark))
    if d is None:
        assert "line 4, column d: '=a formula without its result'" in refusal(path, BUDGET)
    else:
        assert market(path, BUDGET)[1][0][2] == [d, 0]


THREE = '<table:table-cell office:value-type="float" office:value="3"><text:p>3</text:p></table:table-cell>'


@pytest.mark.parametrize("ending", ["/>", ' office:value-type="float"></table:table-cell>'])
def test_a_formula_without_its_result_in_an_open_document_is_refused(ods, refusal, ending):
    path = rewrite(ods(), "content.xml", (THREE, f'<table:table-cell table:formula="of:=1+2"{ending}'))
    assert "line 4, column d: '=a formula without its result'" in refusal(path, BUDGET)


def test_merged_cells_hold_for_each_user_and_column_in_either_format(xlsx, ods, market):
    def merged(value, rows, columns):
        spans = f'table:number-rows-spanned="{rows}" table:number-columns-spanned="{columns}"'
        return rewrite(
            ods(),
            "content.xml",
            (f'office:value="{value}"', rf"\g<0> {spans}"),
            (
                "(<table:table-cell) (office:value-type=.string.><text:p>Survey)",
                r'\1 table:number-columns-spanned="5" \2',
            ),
        )

    down = MARKET[0], [[[1.234, 2], [0.4, 0.6], [3, 3]]]
    assert market(merged(3, 2, 1), BUDGET) == down
    block = MARKET[0], [[[1.234, 2], [0.4, 0.4], [0.4, 0.4]]]
    assert market(merged(0.4, 2, 2), BUDGET) == block
    assert market(xlsx(lambda book: book["Users"].merge_cells("D4:E5")), BUDGET) == block
