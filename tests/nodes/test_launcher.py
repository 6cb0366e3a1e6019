"""The pool and its processes, where the commands' own tests do not reach."""

import subprocess
import sys

from programs import PATIENCE

WITHOUT_POSIX = """
import os, sys
sys.modules.update(fcntl=None, resource=None)
for name in "killpg", "getpgid", "getsid", "setsid", "sched_getaffinity":
    vars(os).pop(name, None)
print("Python starts noisily", end="")
"""
POOL = """
import pickle
from relaymarket.launch.pool import Pool
pool = Pool(2)
"""


def test_the_pool_needs_no_posix_and_passes_over_what_python_prints_as_it_starts(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_POSIX)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    script = POOL + "print([pool.submit(pickle.dumps(abs), -n).result() for n in range(3)]); pool.close()"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=PATIENCE)
    assert printed == "Python starts noisily[0, 1, 2]\n"


def test_a_worker_leaves_a_killed_caller_in_the_middle_of_a_call():
    script = POOL + "pool.submit(pickle.dumps(exec), 'import time; print(\"busy\"); time.sleep(200)').result()"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as caller:
        assert caller.stderr.readline() == b"busy\n"
        caller.kill()
        # The worker shares the caller's standard error, which ends only when both have gone.
        assert caller.communicate(timeout=PATIENCE) == (None, b"")
