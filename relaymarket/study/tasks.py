"""A piece of work that may run in another process, and how it gets there."""

import inspect
import io
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from protocol.errors import BadInput
from relaymarket.rules.rule import Rule

# cloudpickle evaluates a function's annotations, which may name what was imported only for a type checker.
_UNPACKABLE = pickle.PicklingError, TypeError, NameError


class Task(NamedTuple):
    """Tasks in a row often share their `work`, which may hold a long trace and is packed only once."""

    work: Callable[[Any], Any]
    argument: Any


Runner = Callable[[Iterable[Task]], Iterator[Any]]  # The results come in the order of the tasks.


class CannotTravel(BadInput):
    """A rule holds something that cannot be sent to another process."""

    @classmethod
    def because(cls, cause: object) -> CannotTravel:
        return cls(f"a rule cannot be sent to another process: {cause}. Put it in a file, and name it as FILE.py:NAME.")


def run_here(tasks: Iterable[Task]) -> Iterator[Any]:
    return (work(argument) for work, argument in tasks)


def pack(work: Callable[[Any], Any]) -> bytes:
    """The work, for `pickle.loads`. A rule takes its code along, unless it is from an installed package."""
    import cloudpickle

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> Any:
            module = inspect.getmodule(getattr(value.target, "func", value.target)) if isinstance(value, Rule) else None
            if module and _is_own(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            return super().reducer_override(value)

    packed = io.BytesIO()
    with ExitStack() as registered, suppress(*_UNPACKABLE):
        Packer(packed).dump(work)
        return packed.getvalue()
    try:
        # A module whose variables cannot be sent may still be there to import.
        return bytes(cloudpickle.dumps(work))
    except _UNPACKABLE as error:
        raise CannotTravel.because(error) from None


def _is_own(module: Any) -> bool:
    folders = Path(getattr(module, "__file__", None) or "site-packages").parts
    package = module.__name__.partition(".")[0]
    installed = {"site-packages", "dist-packages"}.intersection(folders) or package in sys.stdlib_module_names
    return not installed and package != "relaymarket" and module.__name__ in sys.modules
