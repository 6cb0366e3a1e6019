"""An audit that is long enough to hand its signatures to other processes."""

import os
import pty
import signal
import subprocess
import sys

import msgpack
import pytest
from finished_runs import broken, finished
from programs import PATIENCE, RELAYMARKET

from relaymarket.results.audit import signatures

pytestmark = pytest.mark.slow

FORGED = {(number, "ben", "altered-report") for number in (1, 51, 149, 160)}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The relay vouches for reports that ben did not sign, so that only their signatures give it away."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("protocol.codec.verify", lambda *_: True)
        return finished(tmp_path_factory.mktemp("long") / "run", rounds=160, keyed=True, meddle=_forge)


def _forge(name, message):
    inner = msgpack.unpackb(message["body"]) if message["type"] == "signed" else {}
    is_target = inner.get("type") == "report" and (inner["round"], name, "altered-report") in FORGED
    return {**message, "signature": bytes(64)} if is_target else message


@pytest.mark.parametrize("cores", [1, 2, 8])
def test_the_findings_are_the_same_on_any_number_of_cores(run, monkeypatch, cores):
    monkeypatch.setattr(signatures, "usable_cores", lambda: cores)
    assert broken(run) == FORGED


@pytest.mark.parametrize("program", ["/bin/false", "/no/such/python"])
def test_no_signature_goes_unchecked_when_the_workers_fail(run, monkeypatch, program):
    monkeypatch.setattr(signatures, "usable_cores", lambda: 2)
    monkeypatch.setattr(sys, "executable", program)
    assert broken(run) == FORGED


def test_a_script_needs_no_main_guard(run, tmp_path):
    (tmp_path / "script.py").write_text(
        "import pathlib, sys\n"
        "from relaymarket.results.audit.run import Audit, RunFolder\n"
        "print(len(list(Audit(RunFolder(pathlib.Path(sys.argv[1]))).findings())))\n"
    )
    assert subprocess.check_output([sys.executable, tmp_path / "script.py", run.path], text=True) == "4\n"


def test_a_terminal_shows_progress_and_ctrl_c_ends_it_cleanly(run):
    screen, terminal = pty.openpty()
    audit = subprocess.Popen(
        [*RELAYMARKET, "audit", run.path],
        stdout=terminal,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
        start_new_session=True,
    )
    os.close(terminal)
    shown = b""
    while b"Auditing" not in shown:
        shown += os.read(screen, 4096)
    os.killpg(audit.pid, signal.SIGINT)
    # The terminal closes only when the workers, which share it, have gone too.
    with pytest.raises(OSError, match="Input/output"):
        while True:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert audit.wait(PATIENCE) == 130 or b"The audit of 160 rounds" in shown
    assert b"Traceback" not in shown
