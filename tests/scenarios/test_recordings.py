"""[channels]: arrays from MATLAB and NumPy, and tables by round."""

import gzip
import io
import pickle
import shutil
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from programs import rows
from scipy.io import savemat

from relaymarket.scenario import load

NAMES = ("ada", "ben", "cy")
SCENARIO = """\
relay = {power = 10}
defaults = {power = 4}
users = [{name = "ada"}, {name = "ben"}, {name = "cy"}]
[channels]
"""
F, G, H = np.random.default_rng(1).standard_normal((3, 5, 3, 2)) @ [1, 1j]
A, D = 4 * abs(F) ** 2, 4 * abs(H) ** 2
B = A * abs(G) ** 2 / (A + 1)
EXPECTED = np.stack([A, B, D], axis=1)
NPZ = 'file = "c.npz"\n'


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scenario(keys, text=SCENARIO):
    Path("s.toml").write_text(text + keys)
    return "s.toml"


def channels(keys, text=SCENARIO, overrides=None):
    return np.array(list(load(scenario(keys, text), overrides).channels()))


def table(header, cells, first=1):
    lines = [f"{r + first},{name},{cells(r, u)}" for u, name in reversed(list(enumerate(NAMES))) for r in range(5)]
    Path("c.csv").write_text("\n".join([header, *lines]))
    return 'file = "c.csv"\n'


def db(amplitudes):
    return 20 * np.log10(abs(amplitudes))


@pytest.mark.parametrize(
    ("arrays", "keys"),
    [
        ({"f": F, "g": G, "h": H}, ""),
        ({"f": -abs(F), "g": abs(G), "h": np.asfortranarray(H.astype(">c16"))}, ""),
        ({"H_sr": F, "H_rd": G, "h": H, "f": np.arange(64), "d": A}, 'f = "H_sr"\ng = "H_rd"'),
        ({"f": G, "g": F, "h": H}, 'f = "g"\ng = "f"'),
        ({"f": F, "g": G, "h": H, "d": A, "notes": np.array([{}])}, ""),
        ({"a": A, "b": B, "d": D}, ""),
        ({"gain_to_relay_db": db(F), "gain_from_relay": abs(G) ** 2, "h": H}, ""),
        ({"f": F / abs(F), "g": G, "h": H / abs(F), "power": A}, ""),
        ({"f": F * 2, "g": G, "h": H * 2, "power_db": 0}, ""),
        ({"f": F * 2, "g": G, "h": H * 2, "power": [1, 1, 1]}, ""),
    ],
)
def test_arrays_have_a_row_for_each_round_and_a_column_for_each_user(arrays, keys):
    np.savez_compressed("c.npz", **arrays)
    np.testing.assert_allclose(channels(NPZ + keys), EXPECTED, rtol=1e-12)


@pytest.mark.parametrize("options", [{"do_compression": True}, {"format": "4"}])
def test_a_matlab_file(options):
    savemat("c.mat", {"H_sr": F, "g": G, "h": H, "title": "run 1"}, **options)
    np.testing.assert_allclose(channels('file = "c.mat"\nf = "H_sr"'), EXPECTED, rtol=1e-12)


def test_a_noise_floor_divides_the_gains_and_the_radio_gets_the_phases():
    np.savez("c.npz", f=F * 1e-5, g=G * 1e-5, h=H * 1e-5)
    np.testing.assert_allclose(channels(NPZ, "noise_dbm = -100\n" + SCENARIO), EXPECTED, rtol=1e-12)
    amplitudes = load("s.toml").amplitudes()
    for round in (*range(5), 0):
        np.testing.assert_allclose(next(amplitudes), [2 * F[round], G[round], 2 * H[round]], rtol=1e-12)


def test_small_integers_do_not_overflow():
    np.savez("c.npz", f=np.full((2, 3), 100, np.int8), g=np.ones((2, 3), np.uint8))
    assert channels(NPZ)[1, 0].tolist() == [40_000] * 3


def test_positions_may_be_given_by_round():
    paths = np.stack([-1 - np.arange(15.0).reshape(5, 3), np.zeros((5, 3))], axis=-1)
    np.savez("c.npz", position=paths)
    text = SCENARIO.replace("= 10", "= 10, position = [0, 0]").replace("= 4", "= 4, destination = [1, 0]")
    np.testing.assert_allclose(channels(NPZ, text)[:, 0], 4 / paths[..., 0] ** 2)
    assert load("s.toml").positions(2).sources[:, 0].tolist() == [-4, -5, -6]


@pytest.mark.parametrize(
    ("header", "cells", "keys"),
    [
        ("round,name,a,b,d", lambda *at: f"{A[at]},{B[at]},{D[at]}", ""),
        ("round,name,f,g,h", lambda *at: f"{F[at]},{G[at]},{abs(H[at])}", ""),
        ("round,name,f,g,h", lambda *at: f"{F[at].real} + {F[at].imag}i,{G[at]},{H[at]}".replace("+ -", "- "), ""),
        ("round,name,f_re,f_im,g,h", lambda *at: f"{F[at].real},{F[at].imag},{G[at]},{H[at]}", ""),
        ("Round,User,Gain to relay (dB),g,h,note", lambda *at: f"{db(F[at])},{G[at]},{H[at]},x", ""),
        ("t,ue,H_sr,g,h", lambda *at: f"{F[at]},{G[at]},{H[at]}", 'round = "t"\nname = "ue"\nf = "H_sr"'),
    ],
)
def test_a_table_has_a_row_for_each_round_and_user_in_any_order(header, cells, keys):
    np.testing.assert_allclose(channels(table(header, cells) + keys), EXPECTED, rtol=1e-12)


def test_a_table_may_name_the_users_itself_and_count_from_0(caplog):
    keys = table("round,name,a,b", lambda *at: f"{A[at]},{B[at]}", first=0)
    assert (channels(keys, "relay = {power = 1}\n[channels]\n")[:, :2, ::-1] == EXPECTED[:, :2]).all()
    assert load("s.toml").names == NAMES[::-1]
    assert "counts rounds from 0" in caplog.text


def test_a_user_that_the_table_lacks_keeps_its_own_channel(caplog):
    keys = table("round,name,f,g,h", lambda *at: f"{F[at]},{G[at]},{H[at]}")
    got = channels(keys, SCENARIO.replace('"cy"', '"dee", a = 1, b = 0.3'))
    np.testing.assert_allclose(got[..., :2], EXPECTED[..., :2], rtol=1e-12)
    assert (got[..., 2] == [1, 0.3, 0]).all()
    assert "the rows of 'cy' are not read" in caplog.text


def test_a_saved_scenario_takes_its_arrays_along_and_remembers_each_users_column():
    np.save("f.npy", F)
    np.savez("c.npz", g=G, h=H)
    Path("run").mkdir()
    pickle.loads(pickle.dumps(load(scenario(NPZ + 'f = "f.npy"'), {"users": 4}))).save(Path("run/scenario.toml"))
    shutil.move("run", "moved")
    for name in "f.npy", "c.npz":
        Path(name).unlink()
    np.testing.assert_allclose(list(load("moved/scenario.toml").channels()), EXPECTED[..., [0, 1, 2, 0]], rtol=1e-12)


@pytest.mark.long
def test_arrays_run_in_solve_demo_and_study(cli):
    np.savez("c.npz", f=F, g=G, h=H)
    scenario(NPZ)
    solved = rows(cli("solve", "s.toml", "--json").stdout)
    traded = rows(cli("demo", "s.toml", "--json", "--interval", 0, "--out", "run").stdout)
    for got in solved, traded:
        np.testing.assert_allclose([[user["a"] for user in row["users"]] for row in got], A, rtol=1e-12)
    studied = rows(cli("study", "s.toml", "--vary", "relay.power=10", "--trials", 4000, "--json").stdout)
    assert studied[0]["revenue"] == pytest.approx(np.mean([row["revenue"] for row in solved]), rel=0.05)


def with_value(value):
    changed = abs(F)
    changed[3, 1] = value
    return changed


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"f": F.T, "g": G.T}, "", "c.npz, variable f: its shape is (3, 5), but 3 users need (5, 3)"),
        ({"f": F[:, :2], "g": G}, "", "its shape is (5, 2), but 3 users need (5, 3)"),
        ({"f": F[:, 0], "g": G}, "", "its shape is (5,), but 3 users need (rounds, 3)"),
        ({"f": F[..., None], "g": G}, "", "its shape is (5, 3, 1)"),
        ({"f": F[:0], "g": G}, "", "its shape is (0, 3)"),
        ({"f": F, "g": G[:4]}, "", "variable g: its shape is (4, 3), but that of c.npz, variable f is (5, 3)"),
        ({"f": with_value(np.nan), "g": G}, "", "variable f, round 4, user 'ben': nan is not finite"),
        ({"f": with_value(1e20), "g": G}, "", "gives an SNR above 1e+30"),
        ({"gain_to_relay": with_value(-3), "g": G}, "", "If it is in dB, name it as gain_to_relay_db."),
        ({"f": db(F) - 70, "g": G}, "", "every value is negative, as in dB, but f is an amplitude"),
        ({"gain_to_relay": F, "g": G}, "", "is complex, and gain_to_relay is not"),
        ({"f": F.astype(object), "g": G}, "", "it holds Python objects, which would need a pickle"),
        ({"f": F.real > 0, "g": G}, "", "it holds values of bool"),
        ({"f": F}, "", "key gain_from_relay: it is missing"),
        ({"H_sr": F}, "", "has no f, g or h, nor any other key of a channel. It holds H_sr (5, 3)."),
        ({"f": F, "g": G}, 'h = "H_sd"', "key h: c.npz has no variable 'H_sd'"),
        ({"f": F, "g": G, "a": A, "b": B}, "", "holds both a and f"),
        ({"f": F, "g": G, "gain_to_relay": A}, "", "f and gain_to_relay state the same thing"),
    ],
)
def test_bad_arrays_are_refused_with_their_place(refusal, arrays, keys, message):
    np.savez("c.npz", **arrays)
    assert message in refusal(scenario(NPZ + keys))


def test_a_run_is_no_longer_than_its_arrays_and_a_direct_link_is_not_missed_in_silence(refusal, caplog):
    np.savez("c.npz", f=F, g=G, H_sd=H)
    assert "[channels] has only 5 rounds, not 6" in refusal(scenario(NPZ), {"rounds": 6})
    assert "H_sd (5, 3) is not read" in caplog.text


def test_an_array_is_measured_by_its_header_before_it_is_unpacked(refusal):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 3)})
    with zipfile.ZipFile("c.npz", "w") as archive:
        archive.writestr("f.npy", header.getvalue())
    assert "its shape is (1000000000, 3), and the limit is 10,000,000 values" in refusal(scenario(NPZ))


def test_a_matlab_struct_is_named(refusal):
    savemat("c.mat", {"f": {"inner": F}, "g": G})
    assert "variable f: it holds a MATLAB struct array" in refusal(scenario('file = "c.mat"'))
    savemat("c.mat", {"sim": {"f": F, "g": G}})
    assert "save(FILE, '-struct', 'sim', '-v7')" in refusal(scenario('file = "c.mat"\nf = "sim.f"'))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("round,name,a,b\n1,ada,1,1\n1,ben,1,1\n2,ada,1,1", "c.csv has no row for 'ben' in round 2"),
        ("round,name,a,b\n2,ada,1,1", "has no row for 'ada' in round 1"),
        ("round,name,a,b\n1,ada,1,1\n2,a\u200bda,1,1", "differ only by invisible characters"),
        ("round,name,a,b\n1,ada,1,1\n1,ada,2,2", "line 3: 'ada' already has round 1, on line 2"),
        ("round,name,a,b\n1,ada,1,1\nMean,ada,1,1", "line 3, column round: 'Mean' is no number"),
        ("round,name,a,b\n1,ada,,1", "line 2, column a: it is empty"),
        ("round,name,a,b\n1,ada,1,1\n2,ada,1,-1", "line 3, column b: -1 is negative"),
        ("round,name,a,b\n1,ada,1,1", "key name: c.csv has no rows for this user, only for 'ada'"),
        ("round,name,f,g\n1,ada,1+x j,1", "line 2, column f: '1+x j' is no complex number"),
        ("slot,name,a,b\n1,ada,1,1", "key round: c.csv, line 1 has no column 'round'"),
        ("round,name,loss_to_relay_db\n1,ada,70", "opposite sign"),
        ("1,2,3\n4,5,6", "c.csv is no table of channels"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(write, refusal, content, message):
    write("c.csv", content)
    assert message in refusal(scenario('file = "c.csv"'))


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


BINARY = {
    "a MATLAB file": saved(lambda file: savemat(file, {"f": F})),
    "a NumPy .npz file": saved(lambda file: np.savez(file, f=F)),
    "a NumPy array": saved(lambda file: np.save(file, F)),
    "'-v7'": b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(512, b"\0") + b"\x89HDF\r\n\x1a\n",
    "an HDF5 file": b"\x89HDF\r\n\x1a\n" + bytes(100),
    "a Python pickle": pickle.dumps(F),
    "packed with gzip": gzip.compress(saved(lambda file: np.save(file, F))),
    "binary data": np.random.default_rng(1).standard_normal(500, dtype=np.float32).tobytes(),
    "raw samples": np.arange(-300, 300, dtype=np.int16).tobytes(),
}


@pytest.mark.parametrize("kind", BINARY)
def test_a_binary_file_in_the_wrong_place_is_named_for_what_it_is(write, refusal, kind):
    write("data", BINARY[kind])
    as_trace = 'relay = {power = 1}\nusers = [{name = "x", a = 1, b = 1}]\ntrace = {file = "data"}'
    messages = [refusal("data"), refusal(write("u.toml", 'users_file = "data"')), refusal(write("t.toml", as_trace))]
    if kind not in ("a MATLAB file", "a NumPy .npz file"):
        messages.append(refusal(scenario('file = "data"')))
    assert all(kind in message and "UTF" not in message for message in messages), messages


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("round,name,a,b\n1,ada,2,0.4\n1,ben,4,0.6\n1,Total,6,1.0\n", "sums up the others ('Total')"),
        ("round,name,f_re,f_i,g\n1,ada,1,2,1\n", "no column has the imaginary one"),
        ("round,name,power_dbm,gain_to_relay_db,gain_from_relay_db\n1,ada,0,70,-80\n", "no link has a gain of 70 dB"),
        ("round,name,power_dbm,gain_to_relay_db,gain_from_relay_db\n1,ada,0,-70,0\n", "no link has a gain of 0 dB"),
    ],
)
def test_a_table_by_round_that_would_give_a_wrong_market_is_refused(write, refusal, table, message):
    write("c.csv", table)
    assert message in refusal(write("s.toml", 'noise_dbm = -90\nrelay = {power = 1}\nchannels = {file = "c.csv"}'))


def matlab_string(name, compressed):
    """A variable of the class that MATLAB gives to a string, a table or a figure."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(its_class, *parts):
        return element(14, element(6, struct.pack("<II", its_class, 0)) + b"".join(parts))

    reference = array(13, element(5, struct.pack("<II", 1, 1)), element(1, b""), element(6, bytes(4)))
    whole = array(17, element(1, name.encode()), element(1, b"MCOS"), element(1, b"string"), reference)
    packed = zlib.compress(whole)
    return struct.pack("<II", 15, len(packed)) + packed if compressed else whole


def mat_bytes(arrays, **options):
    savemat(file := io.BytesIO(), arrays, **options)
    return file.getvalue()


@pytest.mark.parametrize(("options", "header"), [({"do_compression": True}, 128), ({"format": "4"}, 0)])
def test_of_a_variable_that_was_saved_twice_the_last_counts(options, header):
    appended = mat_bytes({"f": F, "h": H}, **options)[header:]
    Path("c.mat").write_bytes(mat_bytes({"f": 2 * F, "g": G, "h": H[:2]}, **options) + appended)
    np.testing.assert_allclose(channels('file = "c.mat"'), EXPECTED)


@pytest.mark.parametrize("compressed", [False, True])
def test_objects_in_a_workspace_are_passed_over(compressed, refusal, caplog):
    objects = matlab_string("label", compressed) + matlab_string("power", compressed)
    Path("c.mat").write_bytes(mat_bytes({"f": F}) + objects + mat_bytes({"g": G, "h": H})[128:])
    np.testing.assert_allclose(channels('file = "c.mat"'), EXPECTED)
    assert "the variable power is not read" in caplog.text
    assert "variable label: it holds a MATLAB object" in refusal(scenario('file = "c.mat"\nf = "label"'))


@pytest.mark.parametrize("as_table", [False, True])
def test_a_key_that_is_not_named_beside_named_ones_gets_a_warning_until_it_is_settled(as_table, caplog):
    np.savez("c.npz", H_sr=F, H_rd=G, h=H)
    file = table("round,name,H_sr,H_rd,h", lambda r, u: f"{F[r, u]},{G[r, u]},{H[r, u]}") if as_table else NPZ
    keys = file + 'f = "H_sr"\ng = "H_rd"\n'
    np.testing.assert_allclose(channels(keys + 'h = "h"'), EXPECTED)
    np.testing.assert_allclose(channels(keys + "h = false"), np.stack([A, B, 0 * D], axis=1))
    assert not caplog.text
    np.testing.assert_allclose(channels(keys), EXPECTED)
    assert "h is read as the direct link" in caplog.text
