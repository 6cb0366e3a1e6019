"""The amplifier in GNU Radio itself: its gains, and what happens when it or its relay fails."""

import os
import re
import signal
from contextlib import closing
from pathlib import Path
from time import monotonic

import numpy as np
import pytest
import zmq
from programs import PATIENCE
from radio_bench import Bench, flowgraphs_of, work_until

from protocol.errors import BadInput
from relaymarket.radio import check_engine
from relaymarket.radio.flowgraph import SHIPPED_FLOWGRAPH, FlowgraphAmplifier
from relaymarket.scenario import load


def with_gnuradio(test):
    return pytest.mark.needs("grcc")(pytest.mark.slow(test))


def take_until(amplifier, condition):
    frames, until = [], monotonic() + PATIENCE
    while frames.extend(amplifier.take()) or not condition(frames):
        assert monotonic() < until, amplifier.trouble
        zmq.zmq_poll([(socket, zmq.POLLIN) for socket in amplifier.sockets], 10)
    return frames


@with_gnuradio
@pytest.mark.parametrize("symbols", [8192, *(pytest.param(n, marks=pytest.mark.long) for n in (4, 65_537, 2**20))])
def test_each_frame_gets_its_own_gain_from_edge_to_edge(symbols):
    rng, powers = np.random.default_rng(0), [3.0, 1e-6, 1e6, 0.0, 31.6, 0.5]
    heard = [(10 ** rng.uniform(0, 4) * rng.standard_normal(2 * symbols)).astype("f4").view("c8") for _ in powers]
    with closing(FlowgraphAmplifier(SHIPPED_FLOWGRAPH, symbols)) as amplifier:
        take_until(amplifier, lambda _: amplifier.trouble is None)
        for frame, power in zip(heard, powers, strict=True):
            amplifier.put(frame, power)
        sent = take_until(amplifier, lambda frames: len(frames) == len(powers))
    for before, after, power in zip(heard, sent, powers, strict=True):
        gain = np.sqrt(power / np.mean(np.abs(before.astype(complex)) ** 2))
        np.testing.assert_allclose(after, gain * before, rtol=3e-6)


@with_gnuradio
@pytest.mark.parametrize(
    ("failure", "reason"),
    [(signal.SIGKILL, "ended by signal 9"), pytest.param(signal.SIGSTOP, "does not answer", marks=pytest.mark.long)],
)
def test_a_failed_flowgraph_stops_sales_and_is_started_again(failure, reason):
    with Bench(load("strong-links"), engine="gnuradio") as bench:
        bench.sound()
        [flowgraph] = flowgraphs_of(os.getpid())
        os.kill(flowgraph, failure)
        work_until(bench.relay, lambda _: reason in (bench.relay.trouble or ""))
        lost = bench.deliver({"near": 5.0})["near"]
        assert (lost.delivery, lost.delivered_snr) == ("unknown", None)
        assert not bench.carried()
        assert set(bench.sound().values()) == {None}
        bench.until_ready()
        assert bench.round({"near": 5.0})["near"].delivery == "met"
    assert not flowgraphs_of(os.getpid())


def altered_flowgraph(folder, old, new):
    text = SHIPPED_FLOWGRAPH.read_text()
    assert old in text
    (folder / "mine.grc").write_text(text.replace(old, new))
    return str(folder / "mine.grc")


@with_gnuradio
@pytest.mark.long
def test_a_flowgraph_of_ones_own_cannot_overspend(tmp_path):
    too_loud = altered_flowgraph(tmp_path, "const: 1 / frame", "const: 0.25 / frame")
    with Bench(load("strong-links"), engine=too_loud, record=tmp_path) as bench:
        bench.round({"near": 5.0})
    sent = np.fromfile(tmp_path / "relay/sent.sigmf-data", np.complex64)[4096:]
    assert np.mean(np.abs(sent) ** 2) == pytest.approx(5, rel=1e-4)


@with_gnuradio
@pytest.mark.long
@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [("blocks_repeat", "no_such_block", "status 1"), ("sent_address", "other_address", "--sent-address")],
)
def test_a_flowgraph_that_cannot_start_is_refused(tmp_path, old, new, reason):
    with pytest.raises(BadInput, match=f"mine.grc.*{reason}"):
        Bench(load("strong-links"), engine=altered_flowgraph(tmp_path, old, new))


@with_gnuradio
@pytest.mark.long
@pytest.mark.parametrize(
    "link", ["[heard, '0', into_frames, '0']", "[out_of_frames, '0', sent, '0']"], ids=["before", "after"]
)
def test_a_flowgraph_with_a_delay_ends_with_the_cause(tmp_path, link):
    source, _, sink, _ = link.strip("[]").split(", ")
    block = "- name: lag\n  id: blocks_delay\n  parameters: {type: complex, delay: '8'}\n  states: {state: enabled}\n"
    path = Path(altered_flowgraph(tmp_path, link, f"[{source}, '0', lag, '0']\n- [lag, '0', {sink}, '0']"))
    path.write_text(path.read_text().replace("\nconnections:", f"{block}\nconnections:"))
    with pytest.raises(BadInput, match=r"mine.grc.*samples"), Bench(load("strong-links"), engine=str(path)) as bench:
        bench.sound(seconds=5)
        bench.deliver({"near": 5.0}, seconds=2)


@with_gnuradio
@pytest.mark.long
def test_a_flowgraph_that_keeps_failing_is_given_up():
    with Bench(load("strong-links"), engine="gnuradio") as bench, pytest.raises(BadInput, match="ended by signal 9"):
        for _ in range(3):
            os.kill(*flowgraphs_of(os.getpid()), signal.SIGKILL)
            work_until(bench.relay, lambda _: bench.relay.trouble)
            bench.until_ready()


def test_the_shipped_flowgraph_has_only_stock_blocks():
    kinds = re.findall(r"^  id: (\w+)", SHIPPED_FLOWGRAPH.read_text(), re.MULTILINE)
    assert {kind.partition("_")[0] for kind in kinds} == {"parameter", "blocks", "zeromq"}


def test_without_gnuradio_the_error_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    check_engine("numpy")
    with pytest.raises(BadInput, match="apt install gnuradio"):
        check_engine("gnuradio")


@with_gnuradio
def test_a_flowgraph_gets_pythonpath_but_not_the_libraries_of_a_testbed(tmp_path, monkeypatch):
    for package in "relaymarket", "numpy":
        (tmp_path / "library" / package).mkdir(parents=True)
        (tmp_path / "library" / package / "__init__.py").write_text("raise ImportError")
    (tmp_path / "sitecustomize.py").write_text(f"open({str(tmp_path / 'seen')!r}, 'w').close()")
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path / 'library'}:{tmp_path}")
    with closing(FlowgraphAmplifier(SHIPPED_FLOWGRAPH, 1024)) as amplifier:
        take_until(amplifier, lambda _: amplifier.trouble is None)
    assert (tmp_path / "seen").exists()
