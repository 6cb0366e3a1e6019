"""The flags that change a scenario, for every command that runs one. Each term of the market is among them."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import Annotated, Any, NamedTuple

from typer import Option

from protocol.errors import BadInput
from protocol.terms import TERM_FLAGS, Flag
from protocol.values import flag_of
from relay_game import SCHEMES

Overrides = dict[str, object]
Command = Callable[..., None]

JobsFlag = Annotated[
    int | None, Option("--jobs", metavar="N", min=1, max=1024, help="Use at most N processes; by default, every core.")
]


class ScenarioFlag(NamedTuple):
    key: str  # This is the scenario's key that it replaces.
    kind: Any
    metavar: str
    help: str
    least: int | None = None


def _of_term(name: str, how: Flag) -> ScenarioFlag:
    key = f"{how.table}.{name}" if how.table else name
    help = how.help.format(schemes=", ".join(SCHEMES))
    return ScenarioFlag(key, how.kind, how.metavar, help, least=1 if how.kind is int else None)


POWER_FLAGS = {
    "power": ScenarioFlag("relay.power", float, "P", "The relay's budget."),
    "power_db": ScenarioFlag("relay.power_db", float, "DB", "The budget in dB over the noise."),
    "power_dbm": ScenarioFlag("relay.power_dbm", float, "DBM", "The budget in dBm, where there is a noise floor."),
    "noise_dbm": ScenarioFlag("noise_dbm", float, "DBM", "The noise floor. With it, powers are in mW."),
}
FLAGS = {
    **{name: _of_term(name, how) for name, how in TERM_FLAGS.items()},
    **POWER_FLAGS,
    "buy_from": ScenarioFlag("buy_from", str, "WHOM", "Of several relays: all, strongest, or FILE.py:NAME."),
    "rounds": ScenarioFlag("rounds", int, "R", "By default a trace's length, 10 under fading, and otherwise 1.", 1),
    "seed": ScenarioFlag("fading.seed", int, "S", "The seed of the fading.", 0),
    "set": ScenarioFlag("", list[str], "KEY=VALUE", "Change a key of the scenario. May be repeated."),
}


def scenario_flags(*names: str, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Gives a command these flags, or all, in place of its parameter `overrides`, which gets what they change."""
    chosen = [name for name in names or FLAGS if name not in without]

    def decorate(command: Command) -> Command:
        @wraps(command, assigned=("__name__", "__doc__"))
        def with_flags(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in chosen}
            command(**arguments, overrides=_overrides(given))

        parameters: list[Parameter] = []
        for parameter in signature(command).parameters.values():
            parameters += map(_parameter, chosen) if parameter.name == "overrides" else [parameter]
        by_name = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters]
        vars(with_flags)["__signature__"] = signature(command).replace(parameters=by_name)
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in by_name}
        return with_flags

    return decorate


def _parameter(name: str) -> Parameter:
    flag = FLAGS[name]
    option = Option(flag_of(name), metavar=flag.metavar or None, min=flag.least, help=flag.help)
    if flag.kind is bool:
        return Parameter(name, Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, option])
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[flag.kind | None, option])


def _overrides(flags: dict[str, Any]) -> Overrides:
    given = {name: value for name, value in flags.items() if value is not None and value is not False}
    if len(given.keys() & {"power", "power_db", "power_dbm"}) > 1:
        raise BadInput("--power, --power-db and --power-dbm each state the relay's budget. Give only one.")
    overrides: Overrides = {}
    if "set" in given:
        from relaymarket.study.values import read_set

        overrides.update(map(read_set, given.pop("set")))
    return overrides | {FLAGS[name].key: value for name, value in given.items()}
