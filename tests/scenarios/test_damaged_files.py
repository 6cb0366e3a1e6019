"""Every reader, fed files with seeded damage, ends in a market or in a refusal that names the file."""

import gzip
import io
import random
import re

import numpy as np
import pytest
from openpyxl import Workbook
from scipy.io import savemat

from protocol.errors import BadInput
from protocol.limits import in_range
from relaymarket.readers.measurements import Measurements
from relaymarket.scenario import load

pytestmark = pytest.mark.filterwarnings("error")

TRACE = """noise_dbm = -100
relay = {node = 2, power = 1}
users = [{name = "x", node = 1, destination = 3, power = 1}]
[trace]
file = "damaged"
tx_power_dbm = 0
"""
CHANNELS = 'relay = {power = 1}\ndefaults = {power = 1}\nusers = [{name = "x"}, {name = "y"}]\n[channels]\n'
USERS = 'users_file = "damaged"\nrelay = {power = 1}'
ARRAYS = {"f": np.array([[1 + 1j, 2], [3, 4j], [1, 1]]), "g": np.ones((3, 2))}
TOML = """rounds = 3
round_s = 1
carrier_hz = 2.4e9
noise_dbm = -90
relay = {power = 1, position = [0, 0], velocity = [1, 0], price = "0.5x", scheme = "even", command = ["a", "b"]}
fading = {model = "nakagami", m = 2, correlation = 0.5}
radio = {pilots = 64}
[[users]]
name = "x"
power_dbm = 0
position = [3, 4]
destination = [5, -1]
strategy = "r.py:s"
"""


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def workbook(file):
    book = Workbook()
    for row in ["name", "a", "b"], ["x", 1, 2]:
        book.active.append(row)
    book.save(file)


K7 = '{"a": 1}\ndatetime,src,dst,channel,mean_rssi,pdr\n'
K7 += "2025-03-01T09:00:00,1,2,11,-70.5,1\n2025-03-01T09:00:20,2,3,11-26,-80,0.5\n2025-03-01T09:01:10,2,1,11,,0\n"
SAMPLES = {
    "scenario": (None, TOML),
    "users": (USERS, "Survey\nname;a;b;d\nada;2,5;0,4;1\n# ben;1;1\ncy;1;3;\nMax;4;1;1\n"),
    "commented header": (USERS, "# name a b\n1 2.5 0.4\n2 3.5 0.6\n3 1 1\n"),
    "k7": (TRACE + "step_s = 60\nchannel = 11\nsymmetric = true\nmax_age_s = 90", K7),
    "log": (TRACE + "step_s = 9\ncolumns = {time = 1, src = 2, dst = 3, rssi = 4}", "0.5 1 2 -70\n20 2 3 -80\n"),
    "matrix": (TRACE, "Rx\\Tx,1,2,3\n1,0,-70,NaN\n2,-70,0,-80\n3,-90,-80,0\n"),
    "fixed width": (TRACE, "Tx\\Rx    1    2    3\n   +---------------\n 1 |        -70\n 2 |   -41       -87\n"),
    "by round": (CHANNELS + 'file = "damaged"', "round,name,f,g\n1,x,1+2j,1\n1,y,2,1\n2,x,(1-1j),3\n2,y,1,0\n"),
    "gzip": (TRACE + "step_s = 60\nchannel = 11", gzip.compress(K7.encode(), mtime=0)),
    "npz": (CHANNELS + 'file = "damaged"', saved(lambda file: np.savez(file, **ARRAYS))),
    "npy": (CHANNELS + 'f = "damaged.npy"\ng = "damaged.npy"', saved(lambda file: np.save(file, ARRAYS["f"]))),
}
IN_ANOTHER_PROCESS = {
    "mat": (CHANNELS + 'file = "damaged"', saved(lambda file: savemat(file, ARRAYS))),
    "xlsx": (USERS, saved(workbook)),
}
PIECES = [
    *"\n\r\t ,;|\"'#%-.:[]{}()=\\/0²٣é\0\u200b",
    "",
    "nan",
    "-inf",
    "1e999",
    "1e-400",
    "1e300",
    "9" * 5000,
    "true",
]
PIECES += [
    "[]",
    "{}",
    "-1",
    "name",
    "src",
    "time",
    "round",
    "sep=",
    "0001-01-01T00:00+23:59",
    "11-",
    "Total",
    "[1e99, 0]",
]


def damaged(sample, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        if isinstance(sample, str):
            parts = re.findall(rng.choice([r"[\w.]+|\W", r".*\n|.+", r"[\s\S]"]), sample) or [""]
            at = rng.randrange(len(parts))
            parts[at] = rng.choice([rng.choice(PIECES), parts[at] + rng.choice(PIECES), rng.choice(parts), ""])
            sample = "".join(parts[: rng.choice([None] * 9 + [at])])
        else:
            at = rng.randrange(len(sample) + 1)
            sample = sample[:at] + rng.choice([rng.randbytes(1), b"\xff", b"\0"]) + sample[at + 1 :]
            sample = sample[: rng.choice([None] * 9 + [at])]
    return sample


def cases(samples, count, *marks):
    return [pytest.param(*sample, count, id=f"{name}-{count}", marks=marks) for name, sample in samples.items()]


@pytest.mark.parametrize(
    ("scenario", "sample", "count"),
    [
        *cases(SAMPLES, 60),
        *cases(IN_ANOTHER_PROCESS, 2),
        *cases(SAMPLES, 1000, pytest.mark.long),
        *cases(IN_ANOTHER_PROCESS, 40, pytest.mark.long),
    ],
)
def test_a_damaged_file_gives_a_market_or_a_clear_refusal(write, tmp_path, scenario, sample, count):
    for seed in range(-1, count):
        content = sample if seed < 0 else damaged(sample, random.Random(seed))
        write("damaged.npy" if ".npy" in (scenario or "") else "damaged", content)
        try:
            loaded = load(write("s.toml", scenario or content))
        except BadInput as refusal:
            assert seed >= 0 and str(tmp_path) in str(refusal) and len(str(refusal)) < 1500, content
            continue
        for round, fade in zip((1, loaded.rounds), loaded.fades(), strict=False):
            a, b, d = loaded.channels_at(round, fade)
            assert all(map(in_range, [*a, *b])) and np.isfinite(d).all(), content


def test_a_damaged_measurement_is_taken_or_passed_over(write):
    line = '{"round": 1, "noise_dbm": -90, "power_dbm": 0, "gain_to_relay_db": -76, "gain_from_relay": 1e-9}\n'
    lines = [damaged(line, random.Random(seed)) + "\n" for seed in range(1000)]
    assert Measurements(write("c", "".join(lines) + '{"a": 5, "b": 1}'))(1).a == 5
