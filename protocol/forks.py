"""Keeps a node's ports and locks from the worker processes that a researcher's rule forks.

A fork inherits every descriptor. A worker that outlived a killed node would hold them, and no new node could start.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

_finders: list[Callable[[], Iterable[int]]] = []


@contextmanager
def kept_from_forks(find_descriptors: Callable[[], Iterable[int]]) -> Iterator[None]:
    _finders.append(find_descriptors)
    try:
        yield
    finally:
        if find_descriptors in _finders:
            _finders.remove(find_descriptors)


def _let_go() -> None:
    """Each number stays taken, since the object that owns it may still close it."""
    while _finders:
        for descriptor in _finders.pop()():
            nothing = os.open(os.devnull, os.O_RDWR)
            os.dup2(nothing, descriptor, inheritable=False)
            os.close(nothing)


if hasattr(os, "register_at_fork"):  # Windows has no forks.
    os.register_at_fork(after_in_child=_let_go)
