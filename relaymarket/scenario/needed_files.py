"""Finds the files that a lab's own programs and rules need: those of `files`, and the modules that a rule imports."""

import ast
import os
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

OUR_PACKAGES = ("relaymarket", "relay_node", "user_node", "relay_game", "protocol")
NEVER_COPIED = ("__pycache__", ".git", ".DS_Store")
START_MARK = "/./"  # In a path of `files`, this marks where the part that is kept begins, as it does for rsync.


def source_of(written: str, scenario_folder: Path) -> Path:
    """The file or folder that a path of `files` names."""
    return scenario_folder / os.path.expanduser(written)  # noqa: PTH111, as pathlib raises on an unknown user


def place_of(written: str, scenario_folder: Path) -> Path:
    """Where it lies for a program. A path inside the scenario's folder is kept, and any other cut to its last part."""
    kept = written.split(START_MARK, 1)[-1]
    place = Path(os.path.normpath(kept))
    if place.is_absolute() or kept.startswith("~") or ".." in place.parts:
        return Path(Path(os.path.normpath(source_of(written, scenario_folder).absolute())).name)
    return place


def files_under(path: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The paths from a folder to its files, or one empty path for a file. Links are followed, but not in circles."""
    if path.is_file():
        yield Path()
    elif path.is_dir() and path.resolve() not in above:
        for child in sorted(path.iterdir()):
            if child.name not in NEVER_COPIED and not _is_made_by_a_run(child):
                yield from (child.name / inner for inner in files_under(child, above | {path.resolve()}))


def _is_made_by_a_run(path: Path) -> bool:
    """A run's folder or a deployment's record. As an input, it would make each run differ from the one before."""
    is_run = (path / "logs").is_dir() and ((path / "receipts").is_dir() or (path / "relays").is_dir())
    is_record = (path / "deployment.json").is_file() and (path / "keys").is_dir()
    return is_run or is_record


def sources_of_module(name: str) -> list[Path]:
    """The file or folders of the package that `name:RULE` imports. Every machine has ours and Python's already."""
    package = name.partition(".")[0]
    if package in (*OUR_PACKAGES, *sys.stdlib_module_names):
        return []
    spec = find_spec(package) or PathFinder.find_spec(package, [str(Path.cwd())])
    return [Path(place) for place in spec.submodule_search_locations or [spec.origin or ""]] if spec else []


def is_installed(module: Path) -> bool:
    return module.parent.name in ("site-packages", "dist-packages")


def with_imports(module: Path) -> list[Path]:
    """The files of a module or a package, of the modules beside it that it imports, and so on."""
    found: list[Path] = []
    waiting, seen = [module], {module}
    while waiting:
        source = waiting.pop()
        files = [source / inner for inner in files_under(source)]
        found += files
        if not is_installed(source):
            neighbours = set(_modules_in(source.parent, files)) - seen
            waiting += neighbours
            seen |= neighbours
    return found


def _modules_in(folder: Path, importers: Iterable[Path]) -> Iterator[Path]:
    for name in {name for importer in importers for name in imports_of(importer)}:
        if name not in (*OUR_PACKAGES, *sys.stdlib_module_names):
            if (folder / f"{name}.py").is_file():
                yield folder / f"{name}.py"
            elif any((folder / name).glob("*.py")):
                yield folder / name


def imports_of(file: Path) -> Iterator[str]:
    if file.suffix != ".py":
        return
    try:
        tree = ast.parse(file.read_bytes())
    except SyntaxError, ValueError:
        return  # It may be for another Python. If it is wrong, its node will say where.
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module and not statement.level:
            yield statement.module.partition(".")[0]
