"""Lets a script use relaymarket though a `protocol.py` of the researcher's own lies beside it.

Python finds that file before our package of the same name. Our modules then see our package while they are being
imported, and the script goes on seeing its own file. Without such a file, nothing here has any effect.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType

HOME = Path(__file__).parents[1]
PACKAGES = ("relaymarket", "relay_node", "user_node", "relay_game", "protocol")

_our_protocol = ModuleType("protocol")
_our_protocol.__path__ = [str(HOME / "protocol")]


def hiding(package: str) -> Path | None:
    """The researcher's file that Python finds in place of this package of ours, if there is one."""
    spec = sys.modules[package].__spec__ if package in sys.modules else PathFinder.find_spec(package)
    if spec is None or spec.origin is None or Path(spec.origin).resolve().parent == (HOME / package).resolve():
        return None
    return Path(spec.origin)


def explain(error: ImportError) -> ImportError:
    """The error for a clash that cannot be worked around, and otherwise the same error."""
    for package in PACKAGES:
        if (error.name or "").partition(".")[0] == package and (file := hiding(package)):
            return ImportError(
                f"{file} hides relaymarket's own package `{package}`. Rename it, or move your script to another folder."
            )
    return error


def work_around() -> None:
    file = hiding("protocol")
    if file is None or file.name == "__init__.py":
        return
    sys.meta_path.insert(0, _Finder())
    # Once they are loaded, an import inside a function finds these without looking at their package.
    with _seeing_our_protocol():
        for path in sorted((HOME / "protocol").rglob("[a-z]*.py")):
            import_module(".".join(path.relative_to(HOME).with_suffix("").parts))


@contextmanager
def _seeing_our_protocol() -> Iterator[None]:
    before = sys.modules.get("protocol")
    sys.modules["protocol"] = _our_protocol
    try:
        yield
    finally:
        del sys.modules["protocol"]
        if before:
            sys.modules["protocol"] = before


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        with _seeing_our_protocol():
            super().exec_module(module)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name == "protocol" or name.partition(".")[0] not in PACKAGES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec
