"""Recordings open with SigMF's own library, and stay within their limit."""

import numpy as np
import pytest
import sigmf
from radio_bench import Bench, recorded_frames, write_scenario

from relaymarket.radio import recording
from relaymarket.scenario import load


@pytest.fixture
def scenario(tmp_path):
    return load(write_scenario(tmp_path, {"relay": (5, 1, 1), "../ben": (3, 1, 1)}, pilots=256, symbols=4096))


def test_a_delivery_can_be_measured_again_from_the_recordings(scenario, tmp_path):
    with Bench(scenario, record=tmp_path / "recordings") as bench:
        delivery = bench.round({"relay": 0.0, "../ben": 5.0})["../ben"]
    assert sorted(path.name for path in (tmp_path / "recordings").iterdir()) == ["%2E.%2Fben", "%72elay", "relay"]
    sent, *copies = (
        recorded_frames(tmp_path / "recordings/%2E.%2Fben" / stream)[1, "payload", "../ben"]
        for stream in ("sent", "heard-direct", "heard-relayed")
    )
    fits = [np.linalg.lstsq(sent[:, None], copy, rcond=None) for copy in copies]
    snr = sum(abs(amplitude[0]) ** 2 / (residual[0] / len(sent)) for amplitude, residual, *_ in fits)
    assert snr == pytest.approx(delivery.delivered_snr, rel=2e-3)


def test_recordings_end_at_their_limit_and_a_later_run_leaves_them(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "MAX_BYTES", 1_100_000)
    with Bench(scenario, record=tmp_path / "recordings") as bench:
        for _ in range(5):
            assert bench.round({"relay": 5.0, "../ben": 5.0})["relay"].delivered_snr > 3
    files = {path: path.read_bytes() for path in tmp_path.glob("recordings/*/*.sigmf-data")}
    assert len(files) == 8
    assert 1_000_000 < sum(map(len, files.values())) <= 1_100_000
    assert all({round for round, _, _ in recorded_frames(path)} == {1, 2, 3} for path in files)

    with Bench(scenario, record=tmp_path / "recordings") as bench:
        bench.round({"relay": 5.0})
        assert sigmf.fromfile(tmp_path / "recordings/relay/sent-2.sigmf-meta").sample_count  # before it is closed
    assert all(path.read_bytes() == before for path, before in files.items())
