import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from relaymarket import BadInput, Channel
from relaymarket.readers.channel_keys import read_channel


def test_gains_give_the_papers_a_b_and_d():
    channel = Channel.from_gains(10, 0.6, 0.4, 0.02, noise=2)
    assert (channel.a, channel.b, channel.d) == pytest.approx((3, 3 * 0.2 / 4, 0.1), rel=1e-15)


@pytest.mark.parametrize("amplitude", [0.3 + 0.4j, np.complex64(0.5)])
def test_a_complex_gain_is_told_what_to_write(amplitude):
    with pytest.raises(BadInput, match=r"^gain_from_relay: .* complex amplitude. Give its power gain, abs\(g\) \*\* 2"):
        Channel.from_gains(1, 1, amplitude)


def test_numpy_scalars_become_floats():
    channel = Channel(np.float32(0.5), np.int64(2), np.float64(1))
    assert [type(value) for value in (channel.a, channel.b, channel.d)] == [float] * 3
    assert pickle.loads(pickle.dumps(channel)) == Channel(0.5, 2.0, 1.0)


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, 1e31, 1e-31, 10**400, True, np.True_, "1", None])
def test_a_value_that_no_report_can_carry_is_refused(bad):
    with pytest.raises(BadInput, match=r"^b: ") as refused:
        Channel(1, bad)
    assert str(pickle.loads(pickle.dumps(refused.value))) == str(refused.value)


def test_a_link_too_faint_to_report_counts_as_none():
    assert Channel.from_gains(1, 1e-40, 1) == Channel(0, 0)
    assert Channel.from_gains(1, 1, 1e-40) == Channel(1, 0)


def test_every_spelling_gives_the_same_channel():
    spellings = [
        read_channel({"power": 10, "gain_to_relay": 0.1, "gain_from_relay": 0.01, "gain_direct": 1}),
        read_channel({"power_db": 10, "gain_to_relay_db": -10, "gain_from_relay_db": -20, "gain_direct_db": 0}),
        read_channel({"power_dbm": 10, "gain_to_relay_db": -100, "gain_from_relay_db": -110, "gain_direct": 1e-9}, -90),
        read_channel({"a": 1, "b": 0.005, "d": 10}),
    ]
    assert [[each.a, each.b, each.d] for each in spellings] == [pytest.approx([1, 0.005, 10])] * 4


def test_following_a_channel_loads_no_numpy():
    check = "import sys, relaymarket.readers.measurements; relaymarket.Channel; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
