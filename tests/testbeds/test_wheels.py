import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import msgspec
import pytest
from packaging.tags import sys_tags

from protocol.errors import BadInput
from relaymarket.testbed.agent.survey import survey
from relaymarket.testbed.libraries import repack, wheels
from relaymarket.testbed.libraries.host_python import HostPython

HERE = msgspec.convert(survey(Path())["python"], HostPython)
BOARD = HostPython("CPython", (3, 14, 4), "", "Linux", "riscv64", 64, "glibc", "2.31")


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    """Puts a wheel in the only place where pip looks."""
    (tmp_path / "shelf").mkdir()
    monkeypatch.delenv("PIP_CONSTRAINT", raising=False)  # It would rule out the made-up versions.
    settings = {"PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": "/dev/null", "PIP_FIND_LINKS": (tmp_path / "shelf").as_uri()}
    for name, value in {**settings, "XDG_CACHE_HOME": str(tmp_path / "cache")}.items():
        monkeypatch.setenv(name, value)

    def put(name, version, tag, *needs, folder=tmp_path / "shelf"):
        folder.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(folder / f"{name}-{version}-{tag}.whl", "w") as wheel:
            about = [
                f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}",
                *(f"Requires-Dist: {n}" for n in needs),
            ]
            wheel.writestr(f"{name}-{version}.dist-info/METADATA", "\n".join(about) + "\n")
            wheel.writestr(f"{name}-{version}.dist-info/WHEEL", f"Wheel-Version: 1.0\nTag: {tag}\n")

    return put


def test_a_host_like_this_one_takes_the_wheels_that_packaging_says():
    assert HERE.wheel_tags() <= set(sys_tags())
    assert {tag.platform for tag in HERE.wheel_tags()} == {tag.platform for tag in sys_tags()}


@pytest.mark.parametrize(
    ("changes", "takes", "refuses"),
    [
        ({"machine": "aarch64"}, "manylinux2014_aarch64", "manylinux_2_34_aarch64"),
        ({"machine": "aarch64", "bits": 32}, "manylinux_2_31_armv7l", "manylinux2014_aarch64"),
        ({"machine": "x86_64", "libc": "musl", "release": ""}, "musllinux_1_2_x86_64", "manylinux2014_x86_64"),
        ({"machine": "arm64", "system": "Darwin", "release": "14.2"}, "macosx_11_0_arm64", "macosx_15_0_arm64"),
    ],
)
def test_other_processors_and_systems(changes, takes, refuses):
    platforms = set(msgspec.structs.replace(BOARD, **changes).platforms())
    assert takes in platforms
    assert refuses not in platforms


def test_a_foreign_host_gets_its_own_wheels_and_what_its_python_needs(shelf, tmp_path):
    native = "cp314-cp314-manylinux_2_31_riscv64"
    old_python_only = ['backport; python_version < "3.15"', 'forward; python_version >= "3.15"']
    shelf("msgpack", "9.0", native, *old_python_only)
    shelf("msgpack", "9.1", "cp314-cp314-manylinux_2_39_riscv64")
    # Everything else that is compiled lies in the cache, as the manual tells a user without internet to do.
    for name in {"backport"} | {d.name.lower().replace("-", "_") for d in metadata.distributions()} - {"msgpack"}:
        version = next((d.version for d in metadata.distributions(name=name)), "9.0")
        shelf(name, version, native, folder=wheels.cache_folder())
    found = {wheel.name for wheel in wheels.wheels_for(BOARD, optional=())}
    assert {f"msgpack-9.0-{native}.whl", f"backport-9.0-{native}.whl"} <= found
    assert all(name.endswith(("riscv64.whl", "-any.whl")) for name in found)
    assert not any(name.startswith(("numpy", "scipy", "matplotlib", "typer", "relaymarket")) for name in found)
    for wheel in (tmp_path / "shelf").iterdir():
        wheel.unlink()
    assert {wheel.name for wheel in wheels.wheels_for(BOARD, optional=())} == found


@pytest.mark.long
def test_all_missing_wheels_are_listed_with_a_command_that_fetches_them(shelf, tmp_path):
    with pytest.raises(BadInput, match=r"no wheel of msgpack.* for CPython 3.14.4 on Linux riscv64") as refusal:
        wheels.wheels_for(BOARD, optional=["numpy"])
    fetch = shlex.split(str(refusal.value).splitlines()[-1])
    missing = {re.match(r"[\w-]+", word)[0] for word in fetch[fetch.index("wheels") + 1 :]}
    assert missing >= {"msgpack", "msgspec", "numpy", "pynacl", "pyzmq", "cffi"}  # Only PyNaCl asks for cffi.

    for name in missing:
        shelf(name.replace("-", "_"), "99.0", "cp314-cp314-manylinux_2_31_riscv64")
    subprocess.run([sys.executable, "-m", *fetch], cwd=tmp_path, check=True, capture_output=True)
    shutil.rmtree(tmp_path / "shelf")
    shutil.copytree(tmp_path / "wheels", wheels.cache_folder(), dirs_exist_ok=True)
    assert any(wheel.name.startswith("numpy-99.0") for wheel in wheels.wheels_for(BOARD, optional=["numpy"]))


def test_our_wheel_can_be_made_again_from_an_installation_of_it(tmp_path):
    wheel = repack.our_wheel(tmp_path)
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-compile"]
    subprocess.run([*install, "--target", tmp_path / "site", wheel], check=True, capture_output=True)
    again = (
        "from relaymarket.testbed.libraries import repack; print(repack.__file__); repack.our_wheel(repack.Path.cwd())"
    )
    done = subprocess.run(
        [sys.executable, "-c", again], cwd=tmp_path / "site", check=True, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path / "site"))
    first, second = zipfile.ZipFile(wheel), zipfile.ZipFile(tmp_path / "site" / wheel.name)
    assert "relaymarket/examples/static.toml" in first.namelist()
    assert {file.filename: file.CRC for file in first.filelist} == {file.filename: file.CRC for file in second.filelist}


@pytest.mark.long
def test_a_32_bit_board_is_told_to_build_its_wheels_and_then_takes_them(shelf):
    board = msgspec.structs.replace(BOARD, machine="aarch64", bits=32)
    with pytest.raises(BadInput, match="on Linux armv7l") as refusal:
        wheels.wheels_for(board, optional=[])
    assert "pip download" not in str(refusal.value)
    build = shlex.split(str(refusal.value).splitlines()[-1])
    assert build[:4] == ["python3.14", "-m", "pip", "wheel"]
    for number, word in enumerate(build[build.index("wheels") + 1 :]):
        name = re.match(r"[\w-]+", word)[0].replace("-", "_")
        shelf(name, "99.0", f"cp314-cp314-linux_armv{7 + number % 2}l", folder=wheels.cache_folder())
    assert any(wheel.name.startswith("pyzmq-99.0") for wheel in wheels.wheels_for(board, optional=[]))
