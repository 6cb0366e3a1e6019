"""Loads and calls a rule that a researcher wrote: a price rule, a scheme or a user's strategy.

The relay, the users and the studies all run rules, so this module needs no NumPy. What a rule must return is checked
by whoever calls it, who reports a bad result with `Rule.error`.
"""

import inspect
import logging
import os
import sys
import traceback
from annotationlib import Format
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from difflib import get_close_matches
from functools import cache, cached_property, partial
from hashlib import sha256
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from threading import Timer, get_ident
from types import FrameType, ModuleType
from typing import Any, NamedTuple

from protocol.errors import BadInput
from protocol.rule_names import is_own_rule, names_rule, rule_name
from protocol.terms import TERM_FLAGS

log = logging.getLogger("relaymarket.rules")

SLOW_LOAD = 8.0  # seconds


class RuleError(BadInput):
    """A rule cannot be loaded, raised an exception, or returned a bad result."""


class _SourceFile(NamedTuple):
    """A file of rules as it was read, so that a machine without the file can run them too."""

    path: str
    code: bytes


class Rule:
    """A function, or a class whose object is called. The class is made at the first call.

    >>> Rule.of(lambda a, b, budget: max(b) / 2)([1, 2], [0.2, 0.5], 10)
    0.25
    """

    def __init__(self, target: Any, name: str, source: _SourceFile | None = None, location: str | None = None) -> None:
        self.name = name
        self.location = location or name  # the text that loads it from any folder, if it was loaded from a text
        self.target = self._given = target
        self._source = source
        self._call = None if inspect.isclass(target) else target
        self.is_frozen = False  # whether each call starts from the same state; see `frozen`
        if not callable(target):
            raise RuleError(f"{name} is a {type(target).__name__}. Name a function or a class.")
        if inspect.isclass(target) and "__call__" not in dir(target):
            raise self.error("is a class that cannot be called. Give it a method __call__.")

    @classmethod
    def load(cls, text: str) -> Rule:
        """The rule that FILE.py:NAME or module:NAME names. This runs the file or the module."""
        if not names_rule(text):
            raise RuleError(f"{text!r} names no rule. Write FILE.py:NAME or module:NAME.")
        home, _, attribute = text.rpartition(":")
        with _saying_if_slow(home):
            if home.endswith(".py"):
                return _from_source(_read(home), attribute)
            return cls(_attribute(_import(home), attribute, home), rule_name(text), location=text)

    @classmethod
    def of(cls, rule: Rule | str | Callable[..., Any]) -> Rule:
        """The rule for a function, a class or a text. A Rule is returned as it is, with its state."""
        if isinstance(rule, Rule):
            return rule
        if isinstance(rule, str):
            return cls.load(rule)
        named = rule.func if isinstance(rule, partial) else rule
        file, _ = _definition(rule)
        return cls(rule, f"{Path(file).name}:{getattr(named, '__name__', type(named).__name__)}")

    @property
    def keeps_state(self) -> bool:
        """Whether it is a class or an object, whose answer may depend on its earlier calls."""
        return not (inspect.isfunction(inspect.unwrap(self.target)) or isinstance(self.target, partial))

    @property
    def remembers(self) -> bool:
        """Whether it says, by `remembers = True`, that it carries on after a restart as if there had been none."""
        return getattr(self.target, "remembers", False) is True

    @property
    def learns(self) -> bool:
        """Whether it can be replayed only from its first call on."""
        return self.keeps_state or self.remembers

    @property
    def takes_batches(self) -> bool:
        """Whether it says, by `takes_batches = True`, that one call can answer for many markets."""
        return getattr(self.target, "takes_batches", False) is True

    @cached_property
    def takes_market(self) -> bool:
        """Whether it has a parameter named `market`, for the rest of the book."""
        if isinstance(self.target, partial) and "market" in self.target.keywords:
            return False
        market = self.parameters.get("market")
        return market is not None and market.kind in (market.POSITIONAL_OR_KEYWORD, market.KEYWORD_ONLY)

    @cached_property
    def is_search(self) -> bool:
        """Whether it is a generator, or takes the budget alone, as a function that returns a generator does."""
        called = self.target.__call__ if self.keeps_state else self.target
        return inspect.isgeneratorfunction(inspect.unwrap(called)) or [*self.parameters] == ["budget"]

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        called = self.target.__call__ if inspect.isclass(self.target) else self.target
        try:
            # An annotation may name what its file imports only for a type checker.
            return inspect.signature(called, annotation_format=Format.STRING).parameters
        except ValueError:  # Some compiled functions have no signature.
            return {}

    def fresh(self) -> Rule:
        """The same rule, for a run of its own: a class is made anew, and an object is copied as it was given."""
        try:
            target = deepcopy(self._given) if self.keeps_state else self._given
        except Exception as error:
            raise self.error(f"cannot be copied for each run: {error}. Name its class, not an object.") from None
        fresh = Rule(target, self.name, self._source, self.location)
        fresh._given = self._given
        return fresh

    def frozen(self) -> Rule:
        """A rule that answers as this one would at present, and learns nothing from being asked."""
        frozen = Rule(self.target, self.name, self._source, self.location)
        frozen._call = self._call
        frozen.is_frozen = self.keeps_state
        return frozen

    def __call__(self, *arguments: object, **named: object) -> Any:
        if self._call is None:
            self._call = self.run(self.target)
        try:
            call = deepcopy(self._call) if self.is_frozen else self._call
        except Exception as error:
            raise self.error(f"has to be copied for each lie that is tried, and cannot be: {error}.") from None
        return self.run(call, *arguments, **named)

    def run(self, code: Callable[..., Any], *arguments: object, **named: object) -> Any:
        """Runs the researcher's code, and gives whatever it raises the rule's file and line."""
        try:
            return code(*arguments, **named)
        except (Exception, SystemExit) as error:
            file, line = _definition(self.target)
            raise _raised(error, self._short_name, file, line) from error

    def error(self, problem: str, stack: Iterable[tuple[FrameType, int]] = ()) -> RuleError:
        """An error that gives the rule's file, line and name. `problem` goes on from there: "returned ...".

        With the stack of a call, innermost first, the line is the one of the rule's own file that is running.
        """
        file, line = _definition(self.target)
        line = next((running for frame, running in stack if frame.f_code.co_filename == file), line)
        return RuleError(f"{_place(file, line)}: {self._short_name} {problem}")

    @property
    def _short_name(self) -> str:
        return self.name.rpartition(":")[2]

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Rule({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A rule from a file travels as that file's text. A class arrives without what it has learnt."""
        if self._source:
            return _from_source, (self._source, self._short_name)
        return Rule, (self.target, self.name, None, self.location)


def loaded(value: Any) -> Any:
    """The Rule that a value is or names. Any other value is returned as it is."""
    return Rule.of(value) if is_own_rule(value) else value


def with_loaded_rules(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A node's settings, with each rule among its terms loaded."""
    return {name: loaded(value) if name in TERM_FLAGS else value for name, value in settings.items()}


def forget_files() -> None:
    """Makes each file of rules run again when it is next loaded."""
    _run_file.cache_clear()


def as_after_a_restart(*rules: Any) -> list[Rule | None]:
    """The rules as a new process would have them. Their files run again, so they forget whatever they kept anywhere."""
    forget_files()
    return [rule and (_from_source(rule._source, rule._short_name) if rule._source else rule.fresh()) for rule in rules]


@contextmanager
def _saying_if_slow(home: str) -> Iterator[None]:
    """A file may do its work, or wait for something, while it is loaded. No deadline runs yet."""
    text = "%s is still loading after %g s. All of its code runs, but for that under `if __name__ == '__main__'`."
    timer = Timer(SLOW_LOAD, log.warning, [text, home, SLOW_LOAD])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _read(file: str) -> _SourceFile:
    path = Path(file).expanduser().absolute()
    try:
        return _SourceFile(str(path), path.read_bytes())
    except OSError as error:
        raise RuleError(f"{file}: {error.strerror}. Give the path of the file that holds the rule.") from None


def _from_source(source: _SourceFile, attribute: str) -> Rule:
    target = _attribute(_run_file(source), attribute, source.path)
    location = f"{source.path}:{attribute}"
    return Rule(target, rule_name(location), source, location)


_running: set[tuple[int, _SourceFile]] = set()  # the files whose code is being run, and by which thread


@cache
def _run_file(source: _SourceFile) -> ModuleType:
    """The file as a module. It runs once in a process, so rules from one file share its variables."""
    # A name of its own keeps a file called random.py or protocol.py from replacing that module.
    name = f"relaymarket_rules_{sha256(os.fsencode(source.path)).hexdigest()[:12]}"
    module = module_from_spec(ModuleSpec(name, SourceFileLoader(name, source.path), origin=source.path))
    module.__file__ = source.path
    if (entry := (get_ident(), source)) in _running:
        raise RuleError("the file names its own rule, and so would run for ever. Pass the function itself.")
    sys.modules[module.__name__] = module
    _allow_imports_from(Path(source.path).parent)
    try:
        _running.add(entry)
        exec(compile(source.code, source.path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise _raised(error, "loading it", source.path, getattr(error, "lineno", None)) from error
    finally:
        _running.discard(entry)
    return module


def _import(name: str) -> ModuleType:
    _allow_imports_from(Path.cwd())
    try:
        return import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise RuleError(f"there is no module {name}. Install it, or name a file as in rules.py:mine.") from None
        if isinstance(error, SyntaxError):
            raise _raised(error, "loading it", error.filename or name, error.lineno) from error
        frames = traceback.extract_tb(error.__traceback__)
        file = next((frame.filename for frame in frames if frame.name == "<module>"), name)
        raise _raised(error, "loading it", file, None) from error


def _allow_imports_from(folder: Path) -> None:
    """The folder is searched last, so that none of its files hides an installed module."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _attribute(module: ModuleType, attribute: str, home: str) -> object:
    if hasattr(module, attribute):
        return getattr(module, attribute)
    defined = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
    choices = get_close_matches(attribute, defined) or [name for name in defined if not name.startswith("_")]
    advice = f"Did you mean {' or '.join(choices)}?" if choices else "Define it there, as a function or a class."
    raise RuleError(f"{home} has no {attribute}. {advice}")


def _definition(target: Any) -> tuple[str, int | None]:
    """The file and line of the code that a call of the target runs."""
    while isinstance(target, partial):
        target = target.func
    target = inspect.unwrap(target)
    owner = target if inspect.isclass(target) else type(target)
    for function in target, inspect.unwrap(owner.__call__), owner.__init__:
        if code := getattr(function, "__code__", None):
            return code.co_filename, code.co_firstlineno
    return getattr(sys.modules.get(owner.__module__), "__file__", None) or owner.__module__, None


def _raised(error: BaseException, who: str, file: str, line: int | None) -> RuleError:
    """Points at the last line of the rule's own file that ran, since the fault seldom lies in a library."""
    for frame in traceback.extract_tb(error.__traceback__):
        if frame.filename == file:
            line = frame.lineno
    what = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
    return RuleError(f"{_place(file, line)}: {who} raised {what}")


def _place(file: str, line: int | None) -> str:
    return f"{file}, line {line}" if line else file
