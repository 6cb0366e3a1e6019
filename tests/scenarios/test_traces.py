import gzip
import random
import re
import tracemalloc
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from programs import SHARED

from relaymarket.readers.traces import trace
from relaymarket.scenario import load

# Node 1 sends to node 3 through node 2. With this power and noise, a link's SNR in dB is its RSSI plus 100.
SCENARIO = """\
noise_dbm = -100
relay = {node = 2, power = 1}
users = [{name = "x", node = 1, destination = 3, power_dbm = 3}]
[trace]
file = "trace"
tx_power_dbm = 3
"""
K7_SCENARIO = SCENARIO + "channel = 11\nstep_s = 60\n"
K7 = """\
{"location": "a test", "node_count": 4, "channels": [11, 12, 13]}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2020-03-01T23:59:00.0,4,1,12,-55.5,1.0,100
2020-03-01T23:59:10.0,1,2,11,-90.0,1.0,100
2020-03-01T23:59:59.5,1,2,11,-80.0,1.0,100
2020-03-02T00:00:00.0,1,2,11,-70.0,1.0,100
2020-03-02T00:00:05.0,2,1,11,-40.0,1.0,100
2020-03-02T00:00:10.0,2,3,11,-87.0,1.0,100
2020-03-02T00:01:10.0,1,2,12,-40.0,1.0,100
2020-03-02T00:01:30.0,1,3,11,-100.0,0.5,100
2020-03-02T00:02:00.0,4,1,12,-55.5,1.0,100
"""
K7_HEAD, K7_ROWS = K7.splitlines()[:2], K7.splitlines()[2:]
K7_CHANNELS = [[100, 0, 0], [1000, 10 * 1000 / 1001, 0], [1000, 10 * 1000 / 1001, 1], [1000, 10 * 1000 / 1001, 1]]
MATRIX = """\
Tx\u27cdRx     1     2     3    12
     +------------------------
   1 |        -70         -51
   2 |  -41         -87
   3 |  -42   -43
  12 |
"""
MATRIX_TABLE = "Tx/Rx;1;2;3;12\n1;;-70,0;;-51\n2;-41;;-87\n3;-42;-43;;\n"


@pytest.fixture
def channels(write, market):
    def channels(scenario, content, overrides=None):
        write("trace", content)
        return np.array(market(write("s.toml", scenario), overrides)[1])[:, :, 0]

    return channels


def with_times(spell):
    return re.sub(r"2020[^,]*", lambda found: spell(datetime.strptime(found[0], "%Y-%m-%dT%H:%M:%S.%f")), K7)


def in_any_zone(time):
    return time.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=time.second % 7 - 3.5))).isoformat()


K7_SAVED_AS = {
    "clean": K7,
    "gzip": gzip.compress(K7.encode()),
    "utf-16 with cr": K7.replace("\n", "\r").encode("utf-16"),
    "european": re.sub(r"(?<=\d)\.", ",", K7.replace(",", ";")).replace(";-", ";−"),
    "shuffled": "\n".join(K7_HEAD + random.Random(1).sample(K7_ROWS, len(K7_ROWS))),
    "no json": K7.split("\n", 1)[1],
    "joined": "\n".join(K7_HEAD + K7_ROWS[4:] + K7_HEAD + K7_ROWS[:4]),
    "data frame": "\n".join(["," + K7_HEAD[1], *(f"7,{row}" for row in K7_ROWS)]).replace(",1,2,11,", ",1.0,2.0,11.0,"),
    "headings": K7.replace(K7_HEAD[1], "Date/Time,Source,DST,Channel,Mean RSSI (dBm),PDR,TX count"),
    "short and unnamed rows": K7.replace(",1.0,100", ",1.0")
    + "2020-03-01T00:00:00,,2,11,-1\n2020-03-03T00:00:00,1,2,,-1\n2020-03-01T23:59:59.9,1,2,11,,0.1,9\n2020-03-04,1\n",
    "space": with_times(str),
    "basic": with_times(lambda time: f"{time:%Y%m%dT%H%M%S.%f}Z"),
    "week": with_times(lambda time: f"{time:%G-W%V-%uT%H:%M:%S.%f}000"),
    "ordinal": with_times(lambda time: f"{time:%Y-%jt%H:%M:%S.%f}z"),
    "utc": with_times(lambda time: f"{time} UTC"),
    "offset apart": with_times(lambda time: f"{time} +0100"),
    "zones": with_times(in_any_zone),
    "midnight": K7.replace("2020-03-02T00:00:00.0", "2020-03-01T24:00").replace("02T00:02", "02 0:02"),
}


@pytest.mark.parametrize("form", K7_SAVED_AS)
def test_a_round_has_each_links_latest_measurement_before_its_end(channels, form):
    np.testing.assert_allclose(channels(K7_SCENARIO, K7_SAVED_AS[form]), K7_CHANNELS, rtol=1e-12)


def test_rows_that_are_passed_over_or_disagree_are_mentioned(channels, caplog):
    assert channels(K7_SCENARIO, K7 + "2020-03-01T23:59:59.5,1,2,11,-60\n2020-03-02,1,2,11,")[0, 0] == pytest.approx(
        1e4
    )
    assert "passed over 1 row with no link, channel or RSSI, the first on line 13" in caplog.text
    assert "lines 5 and 12 give one link two strengths at one time" in caplog.text


def test_nodes_may_have_addresses_for_names(channels):
    named = re.sub(r",(\d),(\d),", r",05-43-D\1,05-43-d\2,", K7)
    scenario = re.sub(r"(node|destination) = (\d)", r'\1 = "05-43-d\2"', K7_SCENARIO)
    np.testing.assert_allclose(channels(scenario, named), K7_CHANNELS, rtol=1e-12)


@pytest.mark.parametrize(
    "content",
    [
        MATRIX,
        gzip.compress(MATRIX.replace("\n", "\r\n").encode("utf-16")),
        MATRIX.replace("-", "–").encode("cp1252", "replace"),
        "Survey 2026 04 07\n\n" + MATRIX.replace("-", "−"),
        MATRIX.replace("   1 |        -70", "   1 |\t      -70"),
        MATRIX.replace("  -70", "-70,0"),
        "\n".join(MATRIX.splitlines()[line] for line in (0, 1, 5, 3, 4, 2)),
        MATRIX_TABLE,
        MATRIX_TABLE.replace(";", "\t").replace("Tx/Rx", ""),
        "sep=,\n" + MATRIX_TABLE.replace(",", ".").replace(";", ","),
    ],
    ids=range(10),
)
def test_a_matrix_has_transmitters_in_rows_and_blanks_for_unheard_links(channels, content):
    np.testing.assert_allclose(channels(SCENARIO, content), [[1000, 10 * 1000 / 1001, 0]], rtol=1e-12)


def test_a_matrix_holds_for_any_number_of_rounds(channels):
    assert len(channels(SCENARIO, MATRIX, {"rounds": 300})) == 300


@pytest.mark.parametrize(
    ("scenario", "content", "message"),
    [
        (K7_SCENARIO, K7.replace("-87.0", "weak"), "trace, line 8, column mean_rssi: 'weak' is no number"),
        (K7_SCENARIO, K7.replace("-87.0", "-8700"), "trace, line 8, column mean_rssi: '-8700' is no signal strength"),
        (K7_SCENARIO, K7.replace("2,3,11", "2,3?,11"), "trace, line 8, column dst: '3?' is no whole number"),
        (K7_SCENARIO, K7.replace("2020-03-02T00:00:10.0", "02/03/2020 00:00"), "line 8, column datetime: '02/03/2020"),
        (K7_SCENARIO, K7.replace("2020-03-02T00:00:10.0", "1583107210"), "line 8, column datetime: '1583107210' is no"),
        (
            K7_SCENARIO,
            K7.replace("00:00:10.0", "00:00:10Z"),
            "line 8, column datetime: of this time and that on line 3",
        ),
        (K7_SCENARIO, K7.replace("-87.0", "-87,0"), "trace, line 8, column 8: the row has 8 cells"),
        (K7_SCENARIO, K7.replace("mean_rssi", "power"), "trace, line 2: the header lacks mean_rssi"),
        (K7_SCENARIO, "\n".join(K7_HEAD), "trace has no row"),
        (K7_SCENARIO, "hello", "trace is neither a k7 trace nor a link matrix"),
        (K7_SCENARIO.replace("= 11", "= 13"), K7, "key channel: trace has no channel 13. Choose one of 11-12."),
        (K7_SCENARIO.replace("= 60", "= 0"), K7, "s.toml, [trace], key step_s: 0 will not do"),
        (SCENARIO, K7, "s.toml, [trace], key step_s: it is missing"),
        ("rounds = 5\n" + K7_SCENARIO, K7, "s.toml, key rounds: the trace has only 4 rounds, not 5"),
        (K7_SCENARIO.replace("node = 2", "node = 9"), K7, "s.toml, [relay], key node: node 9 is not in trace"),
        (SCENARIO.replace("n = 3", "n = 4"), MATRIX, "key destination: node 4 is not in trace. Choose one of 1-3, 12."),
        (SCENARIO.replace("node = 1", "node = 2"), MATRIX, "user 1 ('x'), key node: 2 is the relay's node"),
        (SCENARIO.replace('"trace"', '"lost"'), MATRIX, "s.toml, [trace], key file: there is no file lost"),
        (K7_SCENARIO, MATRIX, "key channel: it is for k7 traces"),
        (SCENARIO, MATRIX.replace("-87", "low"), "trace, line 4, column of node 3: 'low' is no number"),
        (SCENARIO, MATRIX.replace("   -87", "-87"), "trace, line 4, column 18: '-87' stands under no receiver"),
        (SCENARIO, MATRIX + "   1 |  -50", "trace, line 7: node 1 already has line 3"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_trace_that_cannot_be_read_for_sure_is_refused_with_its_place(write, refusal, scenario, content, message):
    write("trace", content)
    assert message in refusal(write("s.toml", scenario))


def test_a_trace_is_measured_before_any_of_it_is_read(write, refusal, monkeypatch):
    monkeypatch.setattr(trace, "MAX_TRACE", 9 << 20)
    write("trace", gzip.compress(K7.replace("-87.0", "weak").encode()) + gzip.compress(b" " * (1 << 20)) * 10)
    assert "the limit is 9 MiB after unpacking" in refusal(write("s.toml", K7_SCENARIO))
    write("trace", gzip.compress(K7.encode() + b"\n" * 6_000_000))
    assert "6,000,000 lines" in refusal(write("s.toml", K7_SCENARIO))


def test_memory_does_not_grow_with_rows_of_other_links(write):
    def peak(rows):
        write("trace", K7 + f"2020-03-02T00:02:00,4,1,12,-55.5,1.0,{'1' * 300}\n" * rows)
        tracemalloc.start()
        try:
            load(write("s.toml", K7_SCENARIO))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(24_000) < peak(8000) + 200_000


def test_draws_are_rounds_of_the_trace(write):
    write("trace", K7)
    a, _, d = load(write("s.toml", K7_SCENARIO)).draw(np.random.default_rng(1), 4000)
    assert a.shape == (4000, 1)
    assert (np.mean(a < 500), np.mean(d > 0)) == pytest.approx((1 / 4, 1 / 2), abs=0.03)


def test_a_saved_scenario_finds_its_trace_from_another_folder(write, market, tmp_path, monkeypatch):
    write("trace", K7)
    write("s.toml", K7_SCENARIO)
    (tmp_path / "run").mkdir()
    monkeypatch.chdir(tmp_path)
    load("s.toml", {"trace.step_s": 30}).save(tmp_path / "run" / "scenario.toml")
    assert market("run/scenario.toml") == market("s.toml", {"trace.step_s": 30})


@pytest.mark.needs("shared")
def test_a_measured_matrix_with_a_gap_in_its_nodes(market, refusal):
    scenario, gapped = SHARED / "scenarios" / "shepherd.toml", {"trace.file": "../data/link_matrix_2026-04-02"}
    assert "node 18 is not in" in refusal(scenario, gapped)
    _, [(a, b, _)] = market(scenario, gapped | {"users.n9.destination": 20})
    assert (a[0], b[0]) == pytest.approx((10**2.1, 10**2.1 * 10**1.7 / (10**2.1 + 1)))
