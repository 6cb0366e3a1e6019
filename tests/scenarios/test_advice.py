"""Each refusal's advice is followed, and the file must then give the right numbers."""

import numpy as np
import pytest

import relaymarket

TRACE = """\
noise_dbm = -100
relay = {node = 2, power_dbm = 0}
users = [{name = "x", node = 1, destination = 3, power_dbm = 0}]
[trace]
file = "log"
tx_power_dbm = 0
symmetric = true
"""
STEP = "step_s = 60\n"
LOSSES = "src,dst,path loss\n1,2,-70\n2,3,-80"
CHANNELS = 'relay = {power = 10}\n[channels]\nfile = "two.csv"\n'
TWO = "round,name,a,b\n1,ada,3,0.5\n1,ben,1,0.2\n"


@pytest.fixture
def trace(write):
    def trace(log, keys):
        write("log", log)
        return write("s.toml", TRACE + keys)

    return trace


@pytest.mark.parametrize(
    ("log", "keys", "advice", "followed"),
    [
        ("src,rssi\n1,-70\n3,-80", "", 'receiver = "NODE"', "receiver = 2"),
        ("rx,rssi\n1,-70\n3,-80", "", 'sender = "NODE"', "sender = 2"),
        ("1 -70\n3 -80", "columns = {src = 1, rssi = 2}", "receiver =", "columns = {src = 1, rssi = 2}\nreceiver = 2"),
        ("src,dst,channel,rssi\n1,,11,-70\n3,,11,-80", "channel = 11", "column dst is empty", "receiver = 2"),
        ("src,dst,channel,rssi\n1,2,,-70\n3,2,,-80", "channel = 11", "take that key out", ""),
        (LOSSES, "", "gain in place of path_loss under [trace]: columns.gain = 3", "columns.gain = 3"),
        (LOSSES, "columns.path_loss = 3", "gain in place of path_loss", "columns.gain = 3"),
        (",1,2,3\n1,,-70,\n2,,,-80", "path_loss = true", "tx_power_dbm = 0 in place of path_loss", ""),
        ("1 2 70 70\n2 3 80 80\n1 2 70 70", "", "no header", "columns = {src = 1, dst = 2, path_loss = 3}"),
        ("1,2,3,70\n2,1,3,70\n2,3,1,80", "", "no header", "columns = {src = 1, dst = 2, path_loss = 4}"),
        ("src,dst,rssi\n1,2,-70\n2,3,-80\n1,3,inf", "", "unheard = inf", "unheard = inf"),
        (",1,2,3\n1,inf,-70,+Inf\n2,,inf,-80", "", "unheard = inf", "unheard = inf"),
        (
            "time,src,dst,rssi\n01/02/2024 09:00:00,1,2,-70\n01/02/2024 09:00:59,2,3,-80",
            STEP,
            'time_format = "%d/%m/%Y %H:%M:%S"',
            STEP + 'time_format = "%d/%m/%Y %H:%M:%S"',
        ),
    ],
)
def test_advice_about_a_trace(trace, refusal, market, log, keys, advice, followed):
    assert advice in refusal(trace(log, keys))
    np.testing.assert_allclose(market(trace(log, followed))[1], [[[1000], [99.9], [0]]], rtol=1e-5)


def test_an_infinite_loss_is_a_link_that_is_not_heard(trace, market):
    log = "src,dst,path_loss\n1,2,70\n2,3,80\n1,3,inf"
    np.testing.assert_allclose(market(trace(log, ""))[1], [[[1000], [99.9], [0]]], rtol=1e-5)


@pytest.mark.parametrize(
    ("heading", "time_format", "times"),
    [
        ("time", "%m/%d/%y %I:%M %p", ("01/31/24 11:59 PM", "02/01/24 12:01 AM")),
        ("time", "%b %d %H:%M:%S", ("Jan 31 23:59:00", "Feb  1 00:01:00")),
        ("time", "%d/%b/%Y:%H:%M:%S %z", ("31/Jan/2024:10:00:00 +0100", "31/Jan/2024:09:02:00 +0000")),
        ("time", "%H%M%S", ("095900", "100100")),
        ("date,time", "%d.%m.%Y %Hh%M", ("31.01.2024,23h59", "01.02.2024,00h01")),
    ],
)
def test_a_time_is_read_in_the_stated_format(trace, market, refusal, heading, time_format, times):
    log = f"{heading},src,dst,rssi\n{times[0]},1,2,-70\n{times[1]},2,3,-80"
    assert [b[0] > 0 for _, b, _ in market(trace(log, f'{STEP}time_format = "{time_format}"'))[1]] == [0, 0, 1]
    for wrong in "%Y", "%Q", "%d %d":
        assert "does not fit time_format" in refusal(trace(log, f'{STEP}time_format = "{wrong}"'))


def test_times_without_a_year_cannot_run_into_the_next(trace, refusal):
    log = "time,src,dst,rssi\nDec 31,1,2,-70\nJan 1,2,3,-80"
    assert "another year" in refusal(trace(log, STEP + 'time_format = "%b %d"'))


@pytest.mark.parametrize(
    ("table", "advice", "followed"),
    [
        ("round,name,power,f,g\n1,ada,1,NaN,1", "or 0 for a link", "0"),
        ("round,name,power,gain_to_relay_db,gain_from_relay_db\n1,ada,1,NaN,1", "or -inf for a link", "-inf"),
        ("name,a,b\nada,1,NaN", "or 0 for a link", "0"),
        ("name,power,gain_to_relay_db,gain_from_relay_db\nada,1,NaN,1", "or -1000 for a link", "-1000"),
        ("name,a,b,d\nada,1,0,NaN", "or leave the cell empty", ""),
    ],
)
def test_advice_about_a_cell_that_is_no_number(write, refusal, market, table, advice, followed):
    def scenario(table):
        path = write("two.csv", table)
        return write("s.toml", CHANNELS) if table.startswith("round") else path

    assert advice in refusal(scenario(table), {"relay.power": 10})
    assert market(scenario(table.replace("NaN", followed)), {"relay.power": 10})[1][0][1] == pytest.approx([0])


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n", "git lfs pull"),
        ("/annex/objects/SHA256E-s5--00.mat\n", "git annex get"),
        ("\n\n<!DOCTYPE html>\n<html>", "is a web page"),
        ("404: Not Found", "Download it again"),
    ],
)
def test_a_download_that_failed_is_named(write, refusal, content, advice):
    write("c.mat", content)
    assert advice in refusal(write("s.toml", CHANNELS.replace("two.csv", "c.mat")))


def test_a_table_that_an_override_swaps_in_brings_its_own_users(write, market):
    write("two.csv", TWO)
    write("three.csv", TWO + "1,cy,5,0.9\n")
    write("other.csv", "round,name,a,b\n1,eve,3,0.5\n")
    path = write("s.toml", CHANNELS)
    assert market(path, {"channels.file": "other.csv", "users.eve.weight": 1})[0] == ("eve",)

    def prices(source):
        rows = relaymarket.run_study(source, "channels.file", ["two.csv", "three.csv"], schemes="ksbs", trials=2)
        return [row["price"] for row in rows]

    assert prices(path) == pytest.approx([0.09518, 0.19575], abs=1e-5)
    assert prices(relaymarket.load_scenario(path)) == prices(path)
    assert prices(relaymarket.load_scenario(path, {"users": 2})) == pytest.approx([0.09518] * 2, abs=1e-5)
