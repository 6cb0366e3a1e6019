import gzip

import pytest

CLEAN = """\
name,power_db,gain_to_relay_db,gain_from_relay_db,gain_direct_db
Zoë,10.0,-23.7,-15.3,-26.0
roof west,10.0,-20.0,-14.0,-23.5
lab 3,10.0,-15.3,-15.3,-20.0
"""
HEADER, *ROWS = LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BUDGET = {"relay.power": 10}


def by_cell(change):
    return "\n".join(",".join(change(line.split(","))) for line in LINES)


SAVED_AS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n") + "\x1a",
    "decomposed": CLEAN.replace("ë", "e\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "european": EUROPEAN,
    "three decimals": EUROPEAN.replace("-23,7", "-23,700"),
    "quoted commas": by_cell(lambda cells: (f'"{cell.replace(".", ",")}"' for cell in cells)),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": 'Users, by name; a "survey\nMeasured,2024,,,\n\n' + CLEAN,
    "empty rows and columns": ",,,,,,\n\n" + by_cell(lambda cells: ["", cells[0], "", *cells[1:], ""]) + "\n,,,\n \n",
    "index": "\n".join(f"{index},{line}" for index, line in zip(["", 0, 1, 2], LINES, strict=True)),
    "index read back": "\n".join(f"{index},{line}" for index, line in zip(["Unnamed: 0", 0, 1, 2], LINES, strict=True)),
    "notes": by_cell(lambda cells: [*cells, "Remarks" if cells[0] == "name" else "new"]),
    "fenced": f"```csv\n{CLEAN}```",
    "reversed columns": by_cell(reversed),
    "spaces": by_cell(lambda cells: (f" {cell}\xa0" for cell in cells)),
    "headings": "\n".join(['User,POWER [dB],Gain to relay (dB),"GainFromRelay\ndB",Direct gain in dB', *ROWS]),
    "typeset minus": CLEAN.replace("-2", "−2").replace("-1", "–1"),
    "units": CLEAN.replace("-23.7", "-2.37E+01 dB"),
    "joined, with a comment": "\n".join([HEADER, ROWS[0], "# the roof, at last", HEADER, *ROWS[1:]]),
    "all at once": ("sep=;\r\nSurvey\r\n" + EUROPEAN.replace("-", "–").replace("\n", ";\r\n")).encode("cp1252"),
}


def test_a_clean_table_gives_the_papers_a_b_and_d(write, market):
    names, [(a, b, d)] = market(write("users.csv", CLEAN), BUDGET)
    assert names == ("Zoë", "roof west", "lab 3")
    assert (a[1], b[1], d[1]) == pytest.approx((0.1, 0.1 * 10**-1.4 / 1.1, 10**-1.35))


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_same_market(write, market, form):
    assert market(write("saved", SAVED_AS[form]), BUDGET) == market(write("users.csv", CLEAN), BUDGET)


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("1,234", "0,5", 1.234),
        ("1.234", "0.5", 1.234),
        ("1.234", "2", 1.234),
        ("0,234", "2", 0.234),
        ("1.234,5", "0,5", 1234.5),
        ("1,234.5", "0.5", 1234.5),
        ("1\u202f234", "2", 1234),
        ("1,5E-03", "2", 0.0015),
    ],
)
def test_decimal_and_thousands_marks_are_told_apart(write, market, a, b, expected):
    assert market(write("u.csv", f"name;a;b\nx;{a};{b}\n"), BUDGET)[1][0][0] == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;a;b\nx;1,234;2", "u.csv, line 2, column a: '1,234' is ambiguous"),
        ("name;a;b\nx;1,234;0.5", "u.csv, line 2, column a: '1,234' is ambiguous"),
        ("name;a;b\nx;1.234;1.234,5", "u.csv, line 2, column a: '1.234' is ambiguous"),
        ("name;a;b\nx;1.234;1.234.567", "u.csv, line 2, column a: '1.234' is ambiguous"),
        ("name;a;b\nx;1.234;0,5", "u.csv, line 2, column a: '1.234' is ambiguous"),
        *(
            (f"title\n\nname,a,B\nx,1,{cell}", f"u.csv, line 4, column B: '{cell}' is no number")
            for cell in ("nan", "inf", "n/a", "#DIV/0!", "1_0", "10²", "0x10", "3 dB", "1 2", "1.2.3")
        ),
        ("name,a,b\nx,1,1e999", "u.csv, line 2, column b: inf is not finite"),
        (
            "name,power,gain_to_relay,gain_from_relay\nx,1,1,1\n\ny,1,-61.5,1",
            "u.csv, line 4, column gain_to_relay: -61.5 is negative. If it is in dB, name the column gain_to_relay_db.",
        ),
        (CLEAN.replace("Zoë,10.0", "Zoë,"), "u.csv, line 2, column power_db: it is missing"),
        (CLEAN.replace("Zoë,10.0", "Zoë,10 dBm"), "u.csv, line 2, column power_db: '10 dBm' is no number"),
        (
            CLEAN.replace("direct", "direkt"),
            "line 1, column gain_direkt_db: there is no such column. Did you mean gain_direct_db?",
        ),
        (CLEAN + "Total,30,-59,-44.6,-69.5", "line 5, column name: this row sums up the others"),
        ("name,a,b\nx,1,5,2,5", "u.csv, line 2, column 4: the row has 5 cells and the header only 3"),
        ("name,a,b,\nx,1,5,2", "u.csv, line 2, column 4: '2' stands in a column that names no key"),
        ("name,a,b,A\nx,1,2,3", "u.csv, line 1, column A: columns 2 and 4 are both a"),
        ("name,a,b\nx,1,2\nx,1,2", "line 3, column name: two users are named 'x'; the other is at u.csv, line 2"),
        ("m,1,2\nname,a,b\nx,1,2", "u.csv, line 1 looks like a row, but the header is below it"),
        ('name,a,b\n"x,1,2\ny,1,2\n', "u.csv, line 2: a quoted cell runs on"),
        ("name,a,b\nx\x1b[2J,1,2", "line 2, column name: the name 'x\\x1b[2J' holds a control character"),
        (CLEAN.replace("power_db", "Power (mW)"), "Did you mean power? It is in mW where noise_dbm is stated."),
        (CLEAN.replace("power_db", "Power (W)"), "Did you mean power? Convert the values too, since that is in mW"),
        (CLEAN.replace("direct_db", "direct_dbm"), "gain_direct_db? Convert the values too, since that is in dB."),
        ("Name,a (dB),b (dB)\nx,1,2", "u.csv, line 1, column a (dB): there is no such column"),
        ("name,a,b\n", "u.csv has no users"),
        ("", "u.csv has no users"),
        (b"name,a,b\n\xc1\xee\xf0\xe8\xf1,1,2", "u.csv, line 2 is neither UTF-8 nor Windows-1252"),
        ("name,a,b\nZoë ".encode() + b"\xe9,1,2", "u.csv, line 2 is neither UTF-8 nor Windows-1252"),
        (CLEAN.encode("utf-16")[:-1], "u.csv, line 4 is damaged UTF-16"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "u.csv is a damaged gzip file"),
        (b"PK\x03\x04....", "u.csv is a zip archive or a workbook"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_place(write, refusal, content, message):
    assert message in refusal(write("u.csv", content), BUDGET)


def test_names_that_look_like_something_else_stay_names(write, market):
    names = ("#1", "007", "NA", "1,5", "Total")
    table = "name;a;b\n" + "".join(f"{name};{index + 7};1\n" for index, name in enumerate(names))
    assert market(write("u.csv", table), BUDGET)[0] == names


@pytest.mark.parametrize(
    "content",
    [
        "# name a b\n1 2.5 0.4\n2 3.5 0.6",
        "# name a b\n1.000000000000000000e+00 2.5e+00 4e-01\n2.000000000000000000e+00 3.5e+00 6e-01",
        "# name a b\n1,2.5,0.4\n2,3.5,0.6",
        "# name, a, b\n1 2.5 0.4\n2 3.5 0.6",
        "#\tname\ta\tb\n1\t2.5\t0.4\n2\t3.5\t0.6",
        "#name,a,b\n1,2.5,0.4\n#7,1,1\n2,3.5,0.6",
        "#,name,a,b\n8,1,2.5,0.4\n9,2,3.5,0.6",
        "% name a b\n1 2.5 0.4\n%7 1 1\n2 3.5 0.6",
        "// name;a;b\n1;2,5;0,4\n2;3,5;0,6",
        "; name a b\n1 2.5 0.4\n; 7 1 1\n2 3.5 0.6",
        "## Survey\n## Columns: name a b\n1 2.5 0.4\n2 3.5 0.6",
        "# name,b,a,d\nname,a,b\n1,2.5,0.4\n2,3.5,0.6",
        "# name b a\n# name a b\n1 2.5 0.4\n2 3.5 0.6",
    ],
)
def test_a_header_may_stand_behind_a_comment_sign(write, market, content):
    assert market(write("u.txt", content), BUDGET) == (("1", "2"), [[[2.5, 3.5], [0.4, 0.6], [0, 0]]])


def test_a_hash_may_head_a_column_that_counts(write, market):
    assert market(write("u.txt", "# name a b\n1 ada 2.5 0.4"), BUDGET) == (("ada",), [[[2.5], [0.4], [0]]])


@pytest.mark.parametrize("sign", ["# ", "#", "  ## ", "// ", "//", "% ", "%", "; ", "-- ", "REM ", '# "'])
def test_a_row_behind_a_comment_sign_buys_nothing(write, market, caplog, sign):
    assert market(write("u.csv", f"name,a,b\n{sign}ben,3.5,0.6\nada,2.5,0.4"), BUDGET)[0] == ("ada",)
    assert "left out as a comment: line 2" in caplog.text or '"' in sign


THREE = "name,a,b\nAda,2,0.4\nBen,4,0.9\nCy,7,0.3\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,a,b\nada,2,0.4\nben,4,0.6\nAverage,3,0.5\nMax,4,0.6", "line 4, column name: this row sums up"),
        ("name,a,b\nada,2,0.4\nben,4,0.6\nmittelwert,3,0.5", "line 4"),
        (THREE + "平均,4.33,0.53", "line 5"),
        (THREE + "Total:,13,1.6\nMean,4.33,0.53", "line 5"),
        (THREE + "Subtotal,13,1.6\nDee,1,1", "line 5"),
        (THREE.replace("Ada", "TOTAL,13,1.6\nAda"), "line 2"),
    ],
)
def test_a_plain_label_that_its_numbers_bear_out_is_refused(write, refusal, content, message):
    assert message in refusal(write("u.csv", content), BUDGET)


@pytest.mark.parametrize(
    ("content", "warns"),
    [
        (THREE + "Max,5,0.5", False),
        (THREE + "Dee,7,0.3", False),
        ("name,a,b\nAda,1,1\nBen,1,1\nMax,1,1", False),
        ("name,a,b\nu1,1,1\nu2,2,2\nu3,3,3\nu4,6,6", False),
        ("name,a,b\nada,2,0.4\nben,4,0.6\ncy,3,0.5", True),
        (THREE + "Average,1,1", True),
    ],
)
def test_users_that_only_resemble_statistics_stay(write, market, caplog, content, warns):
    assert len(market(write("u.csv", content), BUDGET)[0]) == content.count("\n")
    assert ("looks like a statistic" in caplog.text) == warns


@pytest.mark.parametrize(
    ("heading", "hint"),
    [
        ("path_loss_to_relay_db", "opposite sign of a gain. Name it gain_to_relay_db and negate it"),
        ("Attenuation from relay (dB)", "opposite sign of a gain. Name it gain_from_relay_db"),
        ("PL", "opposite sign"),
        ("rssi_to_relay_dbm", "in dBm, not a gain in dB. Subtract the transmit power"),
        ("Rx power (dBm)", "its sign is then negative"),
    ],
)
def test_a_hint_at_a_loss_or_a_strength_gives_its_sign_and_unit(write, refusal, heading, hint):
    assert hint in refusal(write("u.csv", CLEAN.replace("gain_to_relay_db", heading)), BUDGET)


@pytest.mark.parametrize("twin", ["a\u200bda l", "ada\xa0l", "ada l\u200d", "a\xadda l", "ada  l", "ada l\ufe0f"])
def test_names_that_differ_only_by_invisible_characters_get_a_warning(write, market, caplog, twin):
    assert market(write("u.csv", f"name,a,b\nada l,1,1\n{twin},2,2"), BUDGET)[0] == ("ada l", twin)
    assert f"line 3: 'ada l' and {twin!a} differ only by invisible characters" in caplog.text


def test_a_list_of_names_takes_the_defaults(write, market):
    write("u.csv", "Name\nroof west\nyard\n")
    scenario = write("s.toml", 'users_file = "u.csv"\nrelay = {power = 1}\ndefaults = {a = 1, b = 2}')
    assert market(scenario) == (("roof west", "yard"), [[[1, 1], [2, 2], [0, 0]]])


def test_the_power_may_be_headed_as_a_transmit_power(write, market):
    assert market(write("tx.csv", CLEAN.replace("power_db", "Tx power (dB)")), BUDGET) == market(
        write("u.csv", CLEAN), BUDGET
    )


def test_a_guess_is_never_silent(write, market, caplog):
    market(write("u.csv", "name,a,b,d\nZoë,1,2\n".encode("cp1252")), BUDGET)
    assert "line 2 is not UTF-8; read as Windows-1252" in caplog.text
    assert "line 2 stops short" in caplog.text


def test_positions_fit_in_a_cell(write, market):
    write("u.csv", 'name;position;destination\nfar;[-15, 3];5 3\nmiddle;-10,0 0,0;(5,0)\nnear;"-5;-3";5, -3\n')
    scenario = 'users_file = "u.csv"\nrelay = {power = 1, position = [0, 0]}\ndefaults = {power_db = 10}'
    assert market(write("s.toml", scenario)) == market("static")


def test_size_is_limited_after_unpacking_too(write, refusal):
    too_large = CLEAN.encode() + b" " * (8 << 20)
    for content in too_large, gzip.compress(too_large):
        assert "the limit is 8 MiB after unpacking" in refusal(write("u.csv", content), BUDGET)
    crowd = "name,a,b\n" + "".join(f"u{user},1,1\n" for user in range(20_001))
    assert "more than 20,000 users" in refusal(write("u.csv", crowd), BUDGET)


def test_a_log_of_links_given_as_users_is_named_for_what_it_is(write, refusal):
    log = write("links.csv", "timestamp,tx,rx,rssi_dbm,lqi\n2025-05-01 10:00:00,A,B,-70,90\n")
    assert "is a log of links" in refusal(log)


FIVE = "name,a,b\nada,2,0.4\nben,4,0.6\ncleo,9,0.2\ndan,7,0.9\neve,1.5,0.35\n"


@pytest.mark.parametrize(
    "content",
    [
        FIVE + "Geometric mean,3.764,0.432",
        FIVE + "Std. error,1.446,0.121",
        FIVE + "90th percentile,8.2,0.78",
        FIVE + "IQR,5,0.25",
        FIVE + "Range,7.5,0.7",
        "name,a,b\nada,2,0.4\nben,4,0.6\nSite A,6,1.0\ncleo,9,0.2\ndan,7,0.9\nSite B,16,1.1",
        "name,a,b\nada,2,0.4\nben,4,0.6\nPopulace,3,0.5",
        "name,a,b\nnear,30,0.3\nfar,10,0.1\nroof,20,0.5\nyard,20,0.3",
        THREE + "Max,7,0.9",
        THREE + "Min,2,0.3",
        THREE + "Wastani,4.333,0.533",
        THREE + "Everyone,13,1.6",
        THREE + "Jumla,13,1.6\nJuu,7,0.9\nChini,2,0.3",
        THREE + "count,3,3",
    ],
)
def test_a_row_that_may_be_a_statistic_is_read_with_a_warning(write, market, caplog, content):
    assert len(market(write("u.csv", content), BUDGET)[0]) == content.count("\n")
    assert "looks like a statistic" in caplog.text


@pytest.mark.parametrize("row", ["P90,8.2,0.78", "Q1,2,0.35", "Spread,3.233,0.270"])
def test_rarer_statistics_are_not_told_from_users_by_their_numbers(write, market, row):
    assert market(write("u.csv", FIVE + row), BUDGET)[0][-1] == row.split(",")[0]


@pytest.mark.parametrize("row", ["Weighted avg,5.1,0.52", "95% CI,2.834,0.237", "!fay,3,0.5", '"# Dee",1,1'])
def test_a_row_that_may_be_no_user_is_mentioned(write, market, caplog, row):
    assert len(market(write("u.csv", FIVE + row), BUDGET)[0]) == 6
    assert "read as a user" in caplog.text


def test_users_in_a_series_are_no_quartiles(write, market, caplog):
    assert market(write("u.csv", "name,a,b\nQ1,2,1\nQ2,2,1\nQ3,3,2\nQ4,4,3\n"), BUDGET)[0] == ("Q1", "Q2", "Q3", "Q4")
    assert not caplog.text


def test_an_error_of_a_spreadsheet_as_a_name_is_mentioned(write, market, caplog):
    assert market(write("u.csv", FIVE + "#N/A,3,0.5"), BUDGET)[0][-1] == "#N/A"
    assert "#N/A is a spreadsheet's error" in caplog.text
