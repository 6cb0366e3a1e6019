"""Room for many connections: the usual limit of 1,024 open files is one large market."""

import resource
from contextlib import suppress


def raise_descriptor_limit() -> int:
    """Raise this process's limit on open files as far as it may, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in 1 << 17, hard, 10_240:  # macOS reports no hard limit, yet has one
        if soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft
