"""What the nodes need of a POSIX system. Windows lacks it, so it is imported only when it is used."""

from typing import IO, Any

from protocol.errors import BadInput


def require_posix(what: str = "a node") -> None:
    try:
        import fcntl  # noqa: F401
        import resource  # noqa: F401
    except ImportError:
        raise BadInput(f"{what} needs a POSIX system, such as Linux or macOS. On Windows, run it under WSL.") from None


def lock(file: IO[Any], shared: bool = False) -> None:
    """Locks the file until it is closed. Raises BlockingIOError if another process holds it."""
    require_posix()
    import fcntl

    fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
