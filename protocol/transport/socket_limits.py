"""What a process needs in order to hold many connections. The usual limit of 1,024 open files is one large market."""

import errno
import os
import sys
from contextlib import suppress
from threading import Thread

import zmq

MANY_CONNECTIONS = 32


def raise_descriptor_limit() -> int:
    """Raise this process's limit on open files as far as it may, and return it."""
    import resource  # Windows lacks it, and must still be able to import this module.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in 1 << 17, hard, 10_240:  # macOS reports no hard limit, yet has one
        if soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


def can_open_a_file() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno not in (errno.EMFILE, errno.ENFILE)
    return True


def new_context(connections: int) -> zmq.Context[zmq.Socket[bytes]]:
    """With many connections, ZeroMQ's thread sends in batches, where it would interrupt us at each message.

    That takes a tenth off a large round, but would slow a small one on a busy machine.
    """

    def start_threads() -> None:
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            with suppress(OSError):  # ZeroMQ's own option for this aborts where the call is forbidden
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                context.socket(zmq.PAIR).close()  # the first socket starts them, and they inherit the policy

    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, min(raise_descriptor_limit(), context.get(zmq.SOCKET_LIMIT)))
    if connections >= MANY_CONNECTIONS:
        (starter := Thread(target=start_threads)).start()
        starter.join()
    return context
