"""What [[relays]] adds to a scenario: values that differ from relay to relay, and the settings that it rules out."""

from protocol.text import first_few
from relaymarket.readers.section import PER_RELAY_KEYS, Section
from relaymarket.scenario.sections.document import Document


def towards(user: Section, relay: Section, relays: list[Section]) -> Section:
    """The user as one relay sees it: each table such as {north = 4.0, south = 2.5} gives way to that relay's value."""
    tables = {key: value for key, value in user.values.items() if isinstance(value, dict)}
    if not tables or not relays:
        return user
    names = [str(each.values["name"]) for each in relays]
    name = str(relay.values["name"])
    seen = user.copy()
    for key, table in tables.items():
        if key not in PER_RELAY_KEYS:
            raise user.error(key, "it is the same towards every relay. Give one value.")
        if unknown := [other for other in table if other not in names]:
            raise user.error(key, f"no relay is named {unknown[0]!r:.40}. The relays are {first_few(names, 20)}.")
        if name not in table:
            raise user.error(key, f"it has no value for the relay {name!r}. Add one; a link that is not there has 0.")
        seen.set(key, table[name], f"{user.place_of(key)}.{name}")
    return seen


def refuse_what_needs_one_relay(document: Document) -> None:
    if "radio" in document.tables and document.relays:
        raise document.top.error("relays", "a radio carries the signal of one relay. Take out [radio], or use [relay].")
    relaying = document.top.text("relaying") or "af"
    if relaying.strip().lower() != "af" and len(document.relays) > 1:
        problem = f"the copies of several relays add up only under af, not {relaying:.60}. Use af, or one relay."
        raise document.top.error("relaying", problem)
