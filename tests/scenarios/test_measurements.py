import json
import os
import random
import threading
import time
import tracemalloc
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from relaymarket import BadInput, Channel
from relaymarket.readers import followed_lines, measurements
from relaymarket.readers.measurements import Measurements


def line(a, round=None):
    return json.dumps({"a": a, "b": 1} | ({"round": round} if round else {})) + "\n"


def append(path, text):
    with path.open("ab") as file:
        file.write(text.encode())


def a_in(source, *rounds):
    return [(channel := source(round)) and channel.a for round in rounds]


@pytest.fixture
def follow():
    with ExitStack() as stack:
        yield lambda path, max_age=None: stack.enter_context(closing(Measurements(Path(path), max_age)))


@pytest.fixture
def clock(monkeypatch):
    """Stands for the monotonic clock and the wall clock at once."""
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now, time=lambda: clock.now)
    monkeypatch.setattr(followed_lines, "time", clock)
    monkeypatch.setattr(measurements, "time", clock)
    return clock


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    return tmp_path / "fifo"


def test_a_line_with_a_round_holds_from_that_round_on(write, follow):
    assert a_in(follow(write("c", line(2, 2) + line(5, 5))), 1, 2, 3, 5, 5, 9) == [None, 2, 2, 5, 5, 5]


def test_a_line_without_a_round_holds_from_the_next_round_until_the_next_measurement(write, follow):
    source = follow(path := write("c", line(1, 1) + line(4, 4)))
    assert a_in(source, 1) == [1]
    append(path, line(7) + line(8))
    assert a_in(source, 2, 3, 4, 5) == [8, 8, 4, 4]


def test_a_late_start_and_a_new_run_both_find_their_line(write, follow):
    source = follow(write("c", line(0.5) + "".join(line(round, round) for round in range(2, 1000))))
    assert a_in(source, 700, 701, 1, 2) == [700, 701, 0.5, 2]


def test_lines_may_be_out_of_order(write, follow):
    lines = [line(round, round) for round in range(1, 2001)]
    random.Random(1).shuffle(lines)
    assert a_in(follow(write("c", "".join(lines))), *range(1, 2001)) == list(range(1, 2001))


def test_a_line_that_comes_too_late_is_not_dropped_in_silence(write, follow, caplog):
    source = follow(path := write("c", line(3, 3)))
    source(3)
    append(path, line(2, 2))
    assert a_in(source, 4) == [3]
    assert "line 2, key round: 2 comes too late" in caplog.text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_line_ends_with_or_without_a_mark_and_a_last_line_end(write, follow, caplog, encoding, end):
    text = (line(1, 1) + "\n" + line(2, 2)).strip().replace("\n", end)
    assert a_in(follow(write("c", text.encode(encoding))), 1, 2) == [1, 2]
    assert not caplog.text


def test_a_line_counts_only_once_it_is_whole(write, follow, caplog):
    source, seen = follow(path := write("c", "")), []
    for round, character in enumerate('{"a": 12, "b": 1}\r\nx\n', 1):
        append(path, character)
        seen += a_in(source, round)
    assert seen == [None] * 16 + [12] * 5
    assert [message.split(": ")[0] for message in caplog.messages] == [f"{path}, line 2"]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("hello", "not JSON"),
        ("[1, 2]", "no measurement"),
        pytest.param("[" * 50_000, "", id="deep"),
        pytest.param("x" * 300_000, "longer than", id="endless"),
        ('{"a": NaN, "b": 1}', "key a: nan is not finite"),
        ('{"a": true, "b": 1}', "key a: True is no number"),
        ('{"a": 1}', "key b: it is missing"),
        ('{"a": 1, "a": 2, "b": 1}', "key a: it is given twice"),
        ('{"a": 1, "b": 1, "round": 1.5}', "key round"),
        ('{"a": 1, "b": 1, "power": 1}', "cannot stand beside"),
        ('{"power": 1, "gain_to_relay": 1, "gain_from_relay": 1, "gain_direkt": 1}', "Did you mean gain_direct?"),
        ('{"power_dbm": 1, "gain_to_relay": 1, "gain_from_relay": 1}', "ambiguous"),
    ],
)
def test_a_bad_line_is_passed_over_with_one_warning(write, follow, caplog, bad, cause):
    assert a_in(follow(write("c", line(5) + bad + "\n" + line(6, 2) + "?\n")), 1, 2) == [5, 6]
    first, second = caplog.messages
    assert ", line 2" in first and cause in first
    assert ", line 4" in second


def test_a_radios_own_keys_are_named_once_and_ignored(write, follow, caplog):
    text = '{"time": 5, "noise_dbm": -10, "power_dbm": 0, "gain_to_relay_db": -10, "gain_from_relay_db": -10}\n'
    assert follow(write("c", text * 3))(1) == Channel(1, 0.5)
    assert len(caplog.messages) == 1 and "'time'" in caplog.text


def test_a_flood_of_bad_lines_does_not_flood_the_log(write, follow, caplog):
    follow(write("c", "x\n" * 3000))
    assert len(caplog.messages) == 103


def test_a_file_may_be_emptied_rewritten_replaced_or_deleted(write, follow, caplog):
    source = follow(path := write("c", line(1, 1) + line(9, 4)))
    assert a_in(source, 1) == [1]
    write("c", "")
    assert a_in(source, 2) == [1]
    write("c", line(2))
    assert a_in(source, 3) == [2]
    write("c", line(333))
    assert a_in(source, 4) == [333]
    write("new", line(444)).replace(path)
    assert a_in(source, 5) == [444]
    path.unlink()
    assert a_in(source, 6, 7) == [444, 444]
    assert len(caplog.messages) == 1
    write("c", line(5))
    assert a_in(source, 8) == [5]


def test_age_counts_from_when_a_line_was_written_to_a_file(write, follow, clock):
    source = follow(path := write("c", line(1)), max_age=2)
    clock.now = 1001.9
    assert a_in(source, 1) == [1]
    clock.now = 1002.1
    assert a_in(source, 2) == [None]
    for a, written, asked, expected in (2, 1003, 1010, None), (3, 1019, 1020, 3):
        append(path, line(a))
        os.utime(path, (written, written))
        clock.now = asked
        assert a_in(source, a + 1) == [expected]


def test_a_pipe_is_emptied_between_rounds_and_its_lines_age_from_then(fifo, follow, clock):
    source = follow(fifo, max_age=2)
    assert source(1) is None
    # Far more than a pipe holds, so the write returns only if the lines are being read.
    append(fifo, "".join(map(line, range(1, 10_001))) + (" " * 1000 + "\n") * 300)
    clock.now += 1
    assert a_in(source, 2) == [10_000]
    clock.now += 1.5
    assert source(3) is None


def test_a_fifo_may_get_a_new_writer(fifo, follow):
    source = follow(fifo)
    for round in 1, 2, 3:
        append(fifo, line(round))
        assert a_in(source, round) == [round]


def test_a_fifo_that_is_made_again_is_reopened_without_waiting_for_a_round(fifo, follow):
    source = follow(fifo)
    for round in 1, 2, 3:
        append(fifo, line(round))  # This blocks until the FIFO has a reader.
        fifo.unlink()
        assert a_in(source, round) == [round]
        os.mkfifo(fifo)


def test_a_file_and_a_fifo_may_take_each_others_place(write, fifo, follow):
    source = follow(fifo)
    write("new", line(1)).replace(fifo)
    assert a_in(source, 1) == [1]
    fifo.unlink()
    os.mkfifo(fifo)
    assert a_in(source, 2) == [1]
    append(fifo, line(3))
    assert a_in(source, 3) == [3]


def test_touching_a_file_revives_nothing_but_writing_the_same_values_again_does(write, follow, monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now, time=time.time)
    monkeypatch.setattr(followed_lines, "time", clock)
    monkeypatch.setattr(measurements, "time", clock)
    path = write("c", line(1))
    os.utime(path, (1, 1))
    source = follow(path, max_age=100)
    for touch in path.touch, lambda: os.utime(path, (1, time.time() + 1)), lambda: append(path, "\n"):
        clock.now += 1000
        touch()
        assert a_in(source, 1) == [None]
    os.utime(path, (1, 1))
    assert a_in(source, 1) == [None]
    os.utime(path, (time.time() - 5, 1))  # As if the last read was some seconds ago.
    write("c", line(1) + "\n")
    assert a_in(source, 2) == [1]


@pytest.mark.parametrize("unheard", ["-Infinity", "-inf", '"-Infinity"', "null", "NaN", "-9999"])
def test_a_link_that_has_died_is_not_reported_as_it_last_was(write, follow, caplog, unheard):
    text = '{"round": %d, "noise_dbm": -90, "power_dbm": 0, "gain_to_relay_db": %s, "gain_from_relay_db": -90}\n'
    source = follow(write("c", text % (1, -80) + text % (2, unheard)))
    assert a_in(source, 1, 2) == [pytest.approx(10), 0]
    assert not caplog.text


def test_gains_above_0_db_get_one_warning(write, follow, caplog):
    follow(write("c", '{"noise_dbm": -90, "power_dbm": 0, "gain_to_relay_db": 76, "gain_from_relay_db": 90}\n' * 3))
    [warning] = caplog.messages
    assert "line 1, key gain_from_relay_db: 90 dB amplifies the signal. If it is a path loss, write -90." in warning


def test_what_waits_on_standard_input_counts_for_the_first_round(write, follow, monkeypatch):
    reading, writing = os.pipe()
    os.write(writing, (line(1) + line(3, 3)).encode())
    for stdin in os.fdopen(reading), write("c", line(1) + line(3, 3)).open():
        with stdin:
            monkeypatch.setattr("sys.stdin", stdin)
            assert a_in(follow("-"), 1, 2, 3) == [1, 1, 3]
    os.close(writing)


@pytest.mark.slow
def test_a_long_replay_stays_out_of_memory(write, follow):
    path = write("c", "".join(line(round, round) for round in range(1, 100_001)))
    tracemalloc.start()
    try:
        source = follow(path)
        assert a_in(source, 1, 2, 5000) == [1, 2, 5000]
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()
    assert a_in(source, 100_000) == [100_000]


def test_hundreds_of_files_take_no_thread_and_no_descriptor(write, follow):
    def held():
        return threading.active_count(), len(list(Path("/dev/fd").iterdir()))

    before = held()
    assert all(follow(write(f"c{user}", line(1)))(1) for user in range(500))
    assert all(now <= then for now, then in zip(held(), before, strict=True))


def test_a_missing_file_a_folder_and_an_impossible_age_are_refused_at_once(tmp_path, write):
    for path, max_age, cause in (tmp_path / "c", None, "No such file"), (tmp_path, None, "directory"), ("-", 0, "age"):
        with pytest.raises(BadInput, match=cause):
            Measurements(path, max_age)
