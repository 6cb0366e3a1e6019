"""Runs the readers of workbooks and MATLAB files in a process of their own, with a limit on its memory.

Both are compiled code. A small damaged file can crash them, or make them ask for all the memory that there is.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.text import plain
from relaymarket.readers.files import compiled_readers


def read_isolated(reader: str, path: Path, *, memory: int, remedy: str, **arguments: object) -> Any:
    """What the reader in `compiled_readers` returns."""
    order = {"reader": reader, "memory": memory, "arguments": {"path": str(path), **arguments}}
    search_path = os.pathsep.join(folder for folder in sys.path if folder not in ("", str(Path.cwd())))
    done = subprocess.run(
        [sys.executable, compiled_readers.__file__],
        input=json.dumps(order).encode(),
        capture_output=True,
        env={**os.environ, "PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
    )
    answer = json.loads(done.stdout) if done.returncode == 0 else {"problem": "is damaged or too large"}
    if "problem" in answer:
        raise BadInput(f"{path} {plain(answer['problem'])}. {remedy}")
    return answer["result"]
