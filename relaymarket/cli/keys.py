"""`relaymarket keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import BadInput
from protocol.keys import make_keys, public_path, quoted, read_public, retire_key
from protocol.node import Node
from protocol.text import plain
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_json, print_text


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the keys are kept.")],
    names: Annotated[list[str] | None, Argument(metavar="NAME", help="Users and observers.")] = None,
    retire: Annotated[bool, Option("--retire", help="Take these names' keys off the list instead.")] = False,
    json: JsonFlag = False,
) -> None:
    """Make keys for the relay and each name. A key that exists is kept.

    NAME.key is secret, and goes to that user's machine together with relay.pub. The relay's machine needs relay.key
    and every NAME.pub. A running relay follows changes to its folder within two seconds.

    \b
    Examples:
      relaymarket keys keys near far
      relaymarket keys keys --retire far
    """
    done: list[tuple[Node, str, Path]]
    if retire and not names:
        raise BadInput("--retire needs the names whose keys are to go.")
    if retire:
        listed = {user: read_public(folder, user) for user in map(Node.user, names or ())}  # all of them, or none
        done = [(user, "retired", retire_key(folder, user)) for user in listed]
    else:
        made = make_keys(folder, names or ())
        done = [(owner, "made" if new else "kept", public_path(folder, owner)) for owner, new in made.items()]
    for owner, action, path in done:
        if json:
            print_json({"name": owner.stored_name, "action": action, "public": str(path)})
        else:
            print_text(plain(f"{action} the keys of {quoted(owner)}: {path}"))
