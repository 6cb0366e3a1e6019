"""The keys that put a lab's own programs in place of a node, or beside it. Reading them starts nothing."""

from dataclasses import dataclass

from protocol.values import read_switch
from relaymarket.readers.section import Section

Words = tuple[str, ...]

_AS_WORDS = 'Write a list of words, such as ["python", "mine.py"]. It never passes through a shell.'


@dataclass(frozen=True)
class Program:
    """What runs for one node. By default that is our own node, and nothing else."""

    command: Words = ()  # It runs in place of our node. Its placeholders are not filled in.
    files: tuple[str, ...] = ()  # Paths from the scenario's folder. They may not exist.
    beside: tuple[Words, ...] = ()
    external: bool = False


def read_program(node: Section) -> Program:
    with node.reading() as keys:
        external = read_switch("external", keys.get("external", False))
    if external and "command" in keys:
        raise node.error("command", "nothing is started for an external node. Take out command or external.")
    return Program(
        command=_words(node, "command", keys["command"]) if "command" in keys else (),
        files=_files(node),
        beside=_beside(node),
        external=external,
    )


def _words(node: Section, key: str, value: object) -> Words:
    if not isinstance(value, list) or not value or value[0] == "":
        raise node.error(key, f"{value!r:.60} is no command. {_AS_WORDS}")
    for word in value:
        if isinstance(word, bool) or not isinstance(word, str | int | float) or "\0" in str(word):
            raise node.error(key, f"{word!r:.60} is no word. {_AS_WORDS}")
    return tuple(map(str, value))


def _beside(node: Section) -> tuple[Words, ...]:
    commands = node.values.get("beside", [])
    if not isinstance(commands, list):
        raise node.error("beside", f'{commands!r:.60} will not do. Write a list of commands: [["python", "x.py"]].')
    if commands and isinstance(commands[0], str) and " " not in commands[0]:
        commands = [commands]  # One command may go without the outer brackets.
    return tuple(_words(node, "beside", command) for command in commands)


def _files(node: Section) -> tuple[str, ...]:
    paths = node.values.get("files", [])
    if not isinstance(paths, list) or not all(isinstance(path, str) and path and "\0" not in path for path in paths):
        raise node.error("files", f'{paths!r:.60} will not do. Write a list of paths, such as ["mine.py", "data"].')
    return tuple(paths)
