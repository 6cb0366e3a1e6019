"""Becomes the plan's node with the given number. supervisord starts this, so no name passes through its configuration.

The node holds a lock for as long as it lives, and the lock's file lists its process ids, one for each start.
"""

import fcntl
import json
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    number = int(sys.argv[1])
    node = json.loads(Path("plan.json").read_bytes())["nodes"][number]
    lock = os.open(f"locks/{number}", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    fcntl.flock(lock, fcntl.LOCK_EX)
    os.write(lock, b"%d\n" % os.getpid())
    os.set_inheritable(lock, True)
    for stream, path in enumerate((node["output"], node["log"]), 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), stream)
    # The account's own RELAYMARKET_ variables would stand in for the flags that the plan leaves out.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RELAYMARKET_")}
    os.execve("./python", ["./python", *node["arguments"]], environment)
