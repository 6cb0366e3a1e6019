"""`relaymarket keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import BadInput
from protocol.keys import make_keys, public_path, quoted, read_public, retire_key
from protocol.node import Node
from protocol.text import check_name, file_stem, plain
from relaymarket.cli.app import JsonFlag
from relaymarket.cli.output import print_json, print_text


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the keys are kept.")],
    names: Annotated[list[str] | None, Argument(metavar="NAME", help="Users and observers.")] = None,
    retire: Annotated[bool, Option("--retire", help="Take these names' keys off the list instead.")] = False,
    relays: Annotated[
        list[str] | None, Option("--relay", metavar="NAME", help="One of several relays, whose keys go in DIR/NAME.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Make keys for the relay and each name. A key that exists is kept.

    NAME.key is secret, and goes to that user's machine together with relay.pub. The relay's machine needs relay.key
    and every NAME.pub. A running relay follows changes to its folder within two seconds.

    \b
    Examples:
      relaymarket keys keys near far
      relaymarket keys keys --retire far
      relaymarket keys keys near far --relay north --relay south
    """
    if retire and not names:
        raise BadInput("--retire needs the names whose keys are to go.")
    folders = [folder / file_stem(check_name(relay)) for relay in dict.fromkeys(relays)] if relays else [folder]
    done: list[tuple[Node, str, Path]] = []
    if retire:
        listed = [(each, user) for each in folders for user in map(Node.user, dict.fromkeys(names or ()))]
        for each, user in listed:
            read_public(each, user)  # All of them are retired, or none.
        done = [(user, "retired", retire_key(each, user)) for each, user in listed]
    else:
        for each in folders:
            made = make_keys(each, names or ())
            done += [(owner, "made" if new else "kept", public_path(each, owner)) for owner, new in made.items()]
    for owner, action, path in done:
        if json:
            print_json({"name": owner.stored_name, "action": action, "public": str(path)})
        else:
            print_text(plain(f"{action} the keys of {quoted(owner)}: {path}"))
