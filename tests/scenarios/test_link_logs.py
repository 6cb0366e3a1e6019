"""Long tables of links and link matrices, as labs write them. Node 1 sends to node 3 through node 2."""

import csv
import gzip
from datetime import datetime

import numpy as np
import pytest
from programs import SHARED

SCENARIO = """\
noise_dbm = -100
relay = {node = 2, power_dbm = 0}
users = [{name = "x", node = 1, destination = 3, power_dbm = 0}]
[trace]
file = "log"
tx_power_dbm = 0
"""
STEP = "step_s = 60\n"
ON_11 = STEP + "channel = 11"
K7 = "datetime,src,dst,channel,mean_rssi,pdr\n2025-03-01 09:00:00,1,2,11,-70,1\n2025-03-01 09:00:20,2,3,11,-80,1\n"
LOG = "time,src,dst,rssi\n0,1,2,-70\n20,2,3,-80\n"
MATRIX = ",1,2,3\n1,,-70,-90\n2,-60,,-80\n3,-95,-85,\n"
TRANSPOSED = ",1,2,3\n1,,-60,-95\n2,-70,,-85\n3,-90,-80,\n"
ALIVE, DEAD = [1000, 99.9], [0, 0]


@pytest.fixture
def scenario(write):
    def scenario(content, keys="", scenario=SCENARIO):
        write("log", content)
        return write("s.toml", scenario + keys)

    return scenario


@pytest.fixture
def check(scenario, market):
    """Holds each round's a and b against the expected ones."""

    def check(expected, *files):
        np.testing.assert_allclose(np.array(market(scenario(*files))[1])[:, :2, 0], expected, rtol=1e-5)

    return check


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", ("0", "59.999", "60")),
        ("t", ("12.5", "20", "72.5")),
        ("Elapsed (ms)", ("0", "59999", "60000")),
        ("time_min", ("0", "0.5", "1.5")),
        ("timestamp", ("1740819600.5", "1740819620.5", "1740819660.5")),
        ("timestamp", ("1740819600500", "1740819660499", "1740819660500")),
        ("epoch", ("1740819600500000", "1740819620500000", "1740819670000000")),
        ("ts", ("1740819600500000000", "1740819620500000000", "1740819670000000000")),
        ("time", ("1.7408196e+09", "1.74081962e+09", "1.74081967e+09")),
        ("Time", ("9:00:00", "09:00:20.5", "09:01:00")),
        ("time", ("20250301090000", "20250301090059", "20250301090100")),
        ("Date,Time", ("2025-02-28,23:59:30", "2025-02-28,23:59:50", "2025-03-01,00:00:30")),
    ],
)
def test_times_may_be_dates_unix_times_or_count_from_the_start(check, heading, times):
    rows = f"{heading},src,dst,rssi\n{times[2]},1,2,-80\n{times[0]},1,2,-70\n{times[1]},2,3,-80\n"
    check([ALIVE, [100, 99.0099]], rows, STEP)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("src,dst,rssi\n1,2,-70\n2,3,-80", ""),
        ("Receiver;Sender;Signal strength (dBm)\n2;1;-70,0\n3;2;-80,0", ""),
        ("tx_id rx_id avg_rssi seq\n1 2 -70 1\n2 3 -80 2", ""),
        ("# from to rss\n1 2 -70\n# 1 2 -50\n2 3 -80", ""),
        ("src,dst,rssi,tx,rx\n1,2,-70,9,9\n2,3,-80,9,9", ""),
        ("src,dst,path_loss_db\n1,2,70\n2,3,80", ""),
        ("src,dst,gain (dB)\n1,2,-70\n2,3,-80", ""),
        ("src,dst,rssi\n1,2,-70\ngateway,2,-50\n7,2,127\n2,3,-80", ""),
        ("src,dst,rssi\n2,1,-70\n3,2,-80", "symmetric = true"),
        ("src,dst,rssi\n1,2,-70\n2,1,-40\n3,2,-80", "symmetric = true"),
        ("2,1,-70\n3,2,-80", "columns = {dst = 1, src = 2, rssi = 3}"),
        ("Survey\n\n2\t1\t-70,0\tx\n3\t2\t-80\tx", "columns = {dst = 1, src = 2, rssi = 3}"),
        ("Ziel,Quelle,Pegel\n2,1,-70\n3,2,-80", "columns = {dst = 1, src = 2, rssi = 3}"),
        ("Ziel,Quelle,Pegel\n2,1,-70\n3,2,-80", 'columns = {dst = "Ziel", src = "quelle", rssi = 3}'),
        ("src,dst,rssi,best\n1,2,-10,-70\n2,3,-10,-80", 'columns = {rssi = "best"}'),
        ("src,dst,rssi\n2,1,-70\n3,2,-80", 'columns = {src = "dst", dst = "src"}'),
        ("1 2 70\n2 3 80", "columns = {src = 1, dst = 2, path_loss = 3}"),
        ("src,dst,rssi,txpower\n1,2,-60,10\n2,3,-85,-5", 'columns = {tx_power = "txpower"}'),
        (K7, STEP),
        (K7.replace(",11,", ",,"), STEP),
        (K7.replace("3,11", "3,11-26"), ON_11),
        (K7.replace("3,11", "3,[11;15]"), ON_11),
        (K7.replace("channel", "channels").replace(",11,", ",[11],") + "2025-03-01 09:00:30,1,2,[12],,0", ON_11),
        ("rssi,src,dst,frequency\n-70,1,2,868.1\n-80,2,3,868.1\n-50,2,3,868.3", "channel = 868.1"),
        (MATRIX.replace(",1,2,3", ",1.0E+00,2.0E+00,3E+00"), ""),
        (K7.replace("3,11", "3,12"), STEP + 'channel = "all"'),
        (K7 + "2025-03-01 09:00:20,2,3,11-26,-50,1\n2025-03-01 09:09:00,2,3,,-50,1", ON_11),
        (K7 + "2025-03-01 09:00:30,1,2,11,,0.5\n2025-03-01 09:00:30,2,3,11,NaN,1", STEP),
        (MATRIX, ""),
        (MATRIX.replace(",,", ",NaN,"), ""),
        (MATRIX.replace(",", "Tx->Rx,", 1), ""),
        (MATRIX.replace("-", ""), "path_loss = true"),
        (MATRIX + "Mean,-77.5,-77.5,-85", ""),
        (MATRIX.replace(",", "Rx → / Tx ↓,", 1), ""),
        (MATRIX[1:], ""),
        ("# 1 2 3\n1 nan -70 -90\n2 -60 nan -80\n3 -95 -85 nan", ""),
        ("| | 1 | 2 | 3 |\n|---|---|---|---|\n| 1 | | -70 | -90 |\n| 2 | -60 | | -80 |", ""),
        ("dst    1     2     3\nsrc\n1    NaN -70.0 -90.0\n2  -60.0   NaN -80.0", ""),
        (TRANSPOSED, 'rows = "receivers"'),
        ("# Rows are receivers.\n" + TRANSPOSED, ""),
        ("RSSI, columns = Tx\n" + TRANSPOSED, ""),
        *(
            (corner + TRANSPOSED, "")
            for corner in ("Rx\\Tx", "receiver / sender", "to\\from", "dst", "rx_id", "Tx→ Rx↓", "Empfänger\\Sender")
        ),
    ],
)
def test_what_is_clear_is_read(check, content, keys):
    check([ALIVE], content, keys)


@pytest.mark.parametrize(
    "content",
    [
        "RSSI,source,relay,dest\nsource,,-70,-90\nrelay,-60,,-80\ndest,-95,-85,",
        "Rx\\Tx;Source;Relay\nRelay;-70;\nDest;-90;-80",
        "        source  relay  dest\nsource            -70   -90\nrelay      -60          -80",
    ],
)
def test_the_nodes_of_a_matrix_may_have_any_names(check, content):
    named = SCENARIO.replace("= 1,", '= "source",').replace("= 2,", '= "Relay",').replace("= 3,", '= "dest",')
    check([ALIVE], content, "", named)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (K7 + "2025-03-01 09:01:10,1,2,11,,0.0", STEP),
        (K7 + "2025-03-01 09:01:10,1,2,11,0,0", STEP),
        (K7 + "2025-03-01 09:01:10,1,2,11,-70,0%", STEP),
        *((f"{LOG}70,1,2,{stand_in}", STEP) for stand_in in ("NaN", "-inf", "n/a", "-999", "-128", "-32768")),
        (LOG + "70,1,2,127", STEP + "unheard = [0, 127]"),
        (LOG + "70,2,3,-80", STEP + "max_age_s = 100"),
        (LOG.replace("1,2", "2,1") + "70,2,1,NaN", STEP + "symmetric = true"),
    ],
)
def test_a_link_that_has_died_has_no_gain(check, content, keys):
    check([ALIVE, DEAD], content, keys)


@pytest.mark.parametrize(
    "content",
    [
        ",1,2,3\n1,0,0,-90\n2,0,0,-80\n3,-90,-80,0",
        ",1,2,3\n1,-110,-110,-90\n2,-110,-110,-80\n3,-90,-80,-110",
        ",1,2,3\n1,100,100,-90\n2,100,100,-80\n3,-90,-80,100",
        *(MATRIX.replace("-70", stand_in) for stand_in in ("0", "-", "NA", "-999", "-Inf", "-200")),
        "src,dst,rssi\n1,2,0\n2,3,-80",
        "src,dst,rssi\n2,1,-70\n2,3,-80",
    ],
)
def test_a_link_that_was_never_heard_has_no_gain_and_gets_a_warning(check, caplog, content):
    check([DEAD], content)
    assert "no link is ever heard from '1' to '2', so user 'x' can never buy" in caplog.text


def test_a_radio_that_hears_very_weak_signals_may_measure_minus_128(check):
    check([[10**-2.8, 0.158238]], "src,dst,rssi\n1,2,-128\n2,3,-80\n3,2,-126")


@pytest.mark.parametrize(
    ("content", "keys", "warning"),
    [
        ("src,dst,rssi\n2,1,-70\n2,3,-80", "", "symmetric = true"),
        ("src,dst,rssi,when\n1,2,-70,0\n1,2,-60,9\n2,3,-80,9", "", "no column is known to hold a time"),
        (LOG + "60,1,2,-70\n600,2,3,-80", STEP, "from '1' to '2' is last heard in round 2 of 11"),
        ("src,dst,rssi,tx power\n1,2,-70,0\n2,3,-80,4", "", "column tx power varies"),
        ("time,src,dst,rssi\n45717.375,1,2,-70\n45717.5,2,3,-80", STEP, "If they count days"),
        ("src,dst,rssi\n1,2,-70\n2,3,-80\n1\u200b0,2,-1\n2\xad,1,-70", "", "only case or invisible characters differ"),
        ("foo\\bar" + MATRIX, "", "the corner 'foo\\\\bar' is not understood"),
    ],
)
def test_a_guess_is_never_silent(scenario, market, caplog, content, keys, warning):
    market(scenario(content, keys))
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (MATRIX.replace("-", ""), "", "opposite sign, write path_loss = true"),
        (",1,2,3\n1,0,70,90\n2,70,0,80\n3,90,80,0", "", "line 2, column of node 2: '70' is positive"),
        (MATRIX, "path_loss = true", "'-70' is no path loss"),
        (LOG.replace("-70", "1e-7"), STEP, "Convert other units to dBm"),
        *((f"{LOG}70,1,2,{level}", STEP, f"line 4, column rssi: '{level}' is no signal") for level in (0, -1, 127)),
        (LOG + "1740819600,1,2,-70", STEP, "line 4, column time: '1740819600' is not a time from the start"),
        (LOG.replace("\n0,", "\n23:59:50,").replace("20,", "00:00:10,"), STEP, "may lie on another day"),
        (LOG + "#N/A,1,2,-70", STEP, "line 4, column time: '#N/A' is no"),
        ("sender,receiver,pegel\n1,2,-70", "", "the header lacks mean_rssi or rssi"),
        (LOG, "", "key step_s: it is missing"),
        (LOG.replace("time", "when"), STEP, "key step_s: log has no column of times"),
        (LOG, ON_11, "It has no column of channels"),
        (K7.replace(",11,", ",,"), ON_11, "If its rows have no channel, take that key out"),
        (K7.replace("3,11", "3,12"), STEP, "key channel: it is missing. Choose one of 11-12."),
        ("0,1,2,-70\n20,2,3,-80", STEP, "For other headings or none, write columns = "),
        ("sender,tx,dst,rssi\n1,1,2,-70", "", "columns 1 and 2 could both be src"),
        (LOG, 'columns = {rssi = "level"}', "has no columns 'level' for rssi"),
        (LOG, "columns = {src = 2, dst = 2, rssi = 4}", "two of them are the same column"),
        (LOG, "columns = {src = 2, dst = 3, rssi = 9}", "no line of log has these columns"),
        (LOG, "columns = {src = 0}", "0 will not do"),
        (LOG, "columns = {rsi = 1}", "Did you mean rssi?"),
    ],
)
def test_what_is_not_clear_is_refused_with_its_cause(scenario, refusal, content, keys, message):
    assert message in refusal(scenario(content, keys))


@pytest.mark.parametrize(
    ("top", "warning"),
    [("rows: receivers\nTx\\Rx", "disagree on whether rows send or receive"), ("heard by", "is not understood")],
)
def test_a_matrix_of_doubtful_direction_has_senders_in_its_rows(check, caplog, top, warning):
    check([ALIVE], top + MATRIX)
    assert warning in caplog.text and 'rows = "receivers"' in caplog.text


def test_no_receiver_hears_more_than_was_sent(scenario, refusal):
    assert "-70 dBm is no weaker than what was sent" in refusal(scenario(MATRIX), {"trace.tx_power_dbm": -75})


def snrs_by_hand(rows, links, start, step, rounds):
    """`rows` are (time, link, dBm) in rising order of rank. A round has each link's last row before its end."""
    latest = [{link: level for time, link, level in rows if time < start + step * (r + 1)} for r in range(rounds)]
    f, g, h = np.array([[10 ** ((heard.get(link, -np.inf) + 100) / 10) for heard in latest] for link in links])
    return np.transpose([f, g * f / (f + 1), h])


@pytest.mark.needs("shared")
def test_a_beacon_carried_round_a_room_as_a_moving_relay(write, market):
    path, beacon, source, destination = SHARED / "data" / "ble_walk.mbd", "e78f135624ce", "000000000101", "b827eb917e19"
    scenario = SCENARIO.replace('"log"', f'"{path}"').replace("= 2,", f'= "{beacon}",')
    scenario = scenario.replace("= 1,", f'= "{source}",').replace("= 3,", f'= "{destination}",')
    keys = "step_s = 2\nsymmetric = true\ncolumns = {time = 1, dst = 2, src = 3, rssi = 4}"
    rows = sorted((float(row[0]), row[1], float(row[3])) for row in csv.reader(path.read_text().splitlines()))
    expected = snrs_by_hand(rows, (source, destination, None), rows[0][0], 2, int(rows[-1][0] - rows[0][0]) // 2 + 1)
    np.testing.assert_allclose(np.array(market(write("s.toml", scenario + keys))[1])[:, :, 0], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.needs("shared")
def test_a_k7_trace_with_ranges_of_channels_and_lost_packets(write, market):
    path, links = SHARED / "data" / "grenoble_2017.k7.gz", (("0", "7"), ("7", "13"), ("0", "13"))
    scenario = SCENARIO.replace('"log"', f'"{path}"').replace("= 2,", "= 7,").replace("= 1,", "= 0,")
    table = list(csv.DictReader(gzip.decompress(path.read_bytes()).decode().splitlines()[1:]))
    times = [datetime.fromisoformat(row["datetime"] + "+00:00").timestamp() for row in table]
    ranked = sorted(zip(times, table, strict=True), key=lambda pair: (pair[0], pair[1]["channel"] == "16"))
    rows = [
        (time, (row["src"], row["dst"]), float(row["mean_rssi"] or "-inf"))
        for time, row in ranked
        if row["channel"] in ("16", "11-26") and (row["src"], row["dst"]) in links
    ]
    expected = snrs_by_hand(rows, links, min(times), 600, int(max(times) - min(times)) // 600 + 1)
    _, rounds = market(write("s.toml", scenario.replace("= 3,", "= 13,") + "step_s = 600\nchannel = 16"))
    assert expected[:, 1].any()
    np.testing.assert_allclose(np.array(rounds)[:, :, 0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "content",
    [
        "RX power (dBm)" + MATRIX,
        "Received power" + MATRIX,
        "# Tx rows Rx columns\n" + MATRIX,
        "# 3 lines to ignore, from the second survey\n" + MATRIX,
        "# entry (i,j) is from i to j\n" + MATRIX,
        ",Receiver,,\n" + MATRIX,
        '"1" "2" "3"\n"1" NA -70 -90\n"2" -60 NA -80\n"3" -95 -85 NA\n',
        "# receivers in rows, transmitters in columns\n" + TRANSPOSED,
        "# Tx in columns; Rx in rows\n" + TRANSPOSED,
        "# one row per receiver\n" + TRANSPOSED,
        "# RSSI[rx][tx]\n" + TRANSPOSED,
        "# Zeilen: Empfänger, Spalten: Sender\n" + TRANSPOSED,
        "RSSI received by row node from column node\n" + TRANSPOSED,
        "# entry (i,j) = RSSI at i from j\n" + TRANSPOSED,
        ",Transmitter,,\n" + TRANSPOSED,
        "RxNode/TxNode" + TRANSPOSED,
        TRANSPOSED + "# rows: receivers, columns: transmitters\n",
    ],
)
def test_a_matrix_is_read_the_way_round_that_its_words_say(check, content):
    check([ALIVE], content)


@pytest.mark.parametrize(
    ("heading", "alive", "last"),
    [
        ("packet_loss", "1%", "-70,100%"),
        ("PER (%)", "1", "-70,100"),
        ("per", "0.5", "-70,1"),
        ("loss_rate", "0", ",1.0"),
        ("status", "0", "-70,lost"),
        ("note", "", "timeout,"),
        ("note", "", "<-100,"),
    ],
)
def test_a_link_dies_in_a_log_that_counts_losses(check, heading, alive, last):
    rows = f"time,src,dst,rssi,{heading}\n0,1,2,-70,{alive}\n20,2,3,-80,{alive}\n70,1,2,{last}\n"
    check([ALIVE, DEAD], rows, STEP)


@pytest.mark.parametrize(
    "content",
    [
        "time,src,dst,rssi\nms,,,dBm\n0,1,2,-70\n200,2,3,-80\n",
        "time,src,dst,rssi\n0,1,2,-70 # door open, 2 people\n20,2,3,-80\n",
        "time src dst rssi\n2025-03-01 09:00:00 1 2 -70 # door open\n2025-03-01 09:00:20 2 3 -80\n",
        "#separator \\x09\n#fields\ttime\tsrc\tdst\trssi\n0\t1\t2\t-70\n20\t2\t3\t-80\n",
        '"time" "src" "dst" "rssi"\n"1" 0 1 2 -70\n"2" 20 2 3 -80\n',
    ],
)
def test_units_comments_and_row_numbers_do_not_change_a_log(check, content):
    check([ALIVE], content, STEP)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (LOG + "time,dst,src,rssi\n70,2,1,-75\n", STEP, "line 4 repeats the header of line 1 in another order"),
        (LOG + "# time,dst,src,rssi\n70,2,1,-75\n", STEP, "line 4 repeats the header of line 1 in another order"),
        ("src,dst,rssi (dBW)\n1,2,-100\n2,3,-110\n", "columns = {rssi = 3}", "its unit is not dBm"),
        ("src,dst,rssi,tx_power_mw\n1,2,-50,100\n2,3,-80,1\n", "columns = {tx_power = 4}", "its unit is not dBm"),
        ("src,dst,rssi,per\n1,2,-70,1\n2,3,-80,15\n", "", "add % to its heading"),
        ("src,dst,chan_idx,rssi\n1,2,11,-70\n2,3,11,-80\n1,2,26,-90\n", "", "key channel: it is missing"),
    ],
)
def test_a_log_that_could_be_read_in_two_ways_is_refused(scenario, refusal, content, keys, message):
    assert message in refusal(scenario(content, keys))


def test_a_last_line_that_was_cut_off_is_mentioned(scenario, market, caplog):
    market(scenario(LOG + "30,1,2,-7", STEP))
    assert "line 4, column rssi: -7 is over 40 dB stronger" in caplog.text
