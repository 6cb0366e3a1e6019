"""Reads [channels], and turns what its file holds into each user's power, gains and place in every round."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from protocol.errors import BadInput
from relay_game.market import Floats
from relaymarket.readers.channel_keys import GAIN_KEYS, MAX_DB
from relaymarket.readers.files import cells
from relaymarket.readers.files.arrays import Numbers
from relaymarket.readers.files.kinds import FileKind, kind_of
from relaymarket.readers.recordings.quantities import GAIN_OF_AMPLITUDE, Quantity, stated_key
from relaymarket.readers.recordings.round_arrays import Axis, read_round_arrays
from relaymarket.readers.recordings.round_table import RoundTable, read_round_table
from relaymarket.readers.section import AMPLITUDE_KEYS, POINT_KEYS, Section, spellings
from relaymarket.readers.summary_rows import check_summary_rows
from relaymarket.scenario.sections.document import Document, check_names
from user_node.channel import GAINS

log = logging.getLogger("relaymarket.scenario")

REAL_NOISE_BELOW_DBM = -50


@dataclass(frozen=True)
class Recording:
    """Each array is of rounds × users, or has one row that holds in every round."""

    covered: NDArray[np.bool_]  # Which users the file has. The others keep the channel that they state.
    values: dict[str, Floats]  # By a user's key in its linear spelling, such as power, gain_direct, a or position.
    phases: dict[str, Floats]  # By gain, where the file gave amplitudes.

    @property
    def length(self) -> int | None:
        rounds = max(map(len, self.values.values()))
        return rounds if rounds > 1 else None

    def over(self, stated: Floats, key: str, rounds: NDArray[np.int64], divisor: float = 1.0) -> Floats:
        """The recorded values of these rounds, and the stated ones where there are none."""
        if key not in self.values:
            return stated
        recorded = self.values[key][(rounds - 1) % len(self.values[key])]
        return np.where(self.covered[:, None] if key in POINT_KEYS else self.covered, recorded / divisor, stated)

    def phases_over(self, stated: Floats, round: int) -> Floats:
        """The same for the phases of one round, as links × users."""
        phases = stated.copy()
        for leg, gain in enumerate(GAINS):
            if (recorded := self.phases.get(gain)) is not None:
                phases[leg, self.covered] = recorded[(round - 1) % len(recorded), self.covered]
        return phases


def users_of_table(document: Document) -> list[Section]:
    """The users of a scenario that lists none: all those in its table of channels."""
    path, named = _sources(document)
    if path is None or kind_of(path):
        raise BadInput(f"{document.path} has no users. Add a [[users]] table for each column of its arrays, in order.")
    table = read_round_table(path, document.tables["channels"], named)
    users = [Section(f"{path}, user {name!r:.40}", {"name": name}) for name in table.names]
    check_names(users)
    check_summary_rows(_first_round(users, table))
    return users


def _first_round(users: list[Section], table: RoundTable) -> list[Section]:
    """The first round as the rows of a users table."""
    rows = [user.copy() for user in users]
    for key, (values, _) in table.quantities.items():
        for row, number in zip(rows, values[0].real.tolist(), strict=True):
            row.values[key] = number
    return rows


def read_recordings(document: Document) -> list[tuple[Recording, list[Section]]]:
    """A recording towards each of the [[relays]], or towards the one [relay].

    With each come the users, with a value for each recorded key, so that they are checked as if they had stated it.
    """
    path, named = _sources(document)
    section = document.tables["channels"]
    if path is None or kind_of(path):
        users, relays = Axis(document.users, document.array_width), Axis(document.relays, document.array_depth)
        each_relay = read_round_arrays(section, named, partial(document.file, section), users, relays)
        covered = np.ones(len(document.users), dtype=bool)
        return [_recording(document, quantities, covered) for quantities in each_relay]
    quantities, covered = _for_users(read_round_table(path, section, named), document, path)
    return [_recording(document, quantities, covered)] * (len(document.relays) or 1)


def _recording(
    document: Document, quantities: dict[str, Quantity], covered: NDArray[np.bool_]
) -> tuple[Recording, list[Section]]:
    users = [user.copy() for user in document.users]
    for key, quantity in quantities.items():
        _check_is_a_loss(key, quantity, document.top)
        _fill_in(users, covered, key, quantity)
    recording = Recording(
        covered=covered,
        values={spellings(stated_key(key))[0]: _linear(key, values) for key, (values, _) in quantities.items()},
        phases={gain: np.angle(quantities[key].values) for key, gain in GAIN_OF_AMPLITUDE.items() if key in quantities},
    )
    return recording, users


def _sources(document: Document) -> tuple[Path | None, dict[str, str]]:
    """The file of [channels], and what each of its other keys names."""
    section = document.tables["channels"]
    stated = [key for key, value in section.values.items() if key != "file" and value is not False]
    named = {key: section.text(key) or "" for key in stated}
    if named and "file" not in section.values:
        return None, named
    path = document.file(section, "file")
    if (kind := kind_of(path)) not in (None, FileKind.MAT, FileKind.NPZ):
        raise BadInput(f"{path} is {kind.value}.")
    return path, named


def _for_users(table: RoundTable, document: Document, path: Path) -> tuple[dict[str, Quantity], NDArray[np.bool_]]:
    """The table's columns in the scenario's order of users, and which users have one."""
    exact = {name: column for column, name in enumerate(table.names)}
    alike = {cells.visible(name): column for name, column in exact.items()}
    columns = []
    for user in document.users:
        name = str(user.values["name"])
        columns.append(exact.get(name, alike.get(cells.visible(name), -1)))
        if columns[-1] < 0 and user.values.keys().isdisjoint(("a", "b", "node", "position", *spellings(GAINS[0]))):
            names = ", ".join(f"{name!r:.40}" for name in table.names[:10]) + ", ..." * (len(table.names) > 10)
            raise user.error("name", f"{path} has no rows for this user, only for {names}. Write the name as it does.")
        if columns[-1] >= 0 and name not in exact:
            other = table.names[columns[-1]]
            log.warning("%s: %a is read as the user %a; only invisible characters differ.", path, other, name)
    if unused := sorted(set(exact.values()) - set(columns)):
        more = f" and {len(unused) - 1} more" if unused[1:] else ""
        log.warning(
            "%s: the rows of %.40r%s are not read, as no user has that name.", path, table.names[unused[0]], more
        )
    quantities = {key: Quantity(values[:, columns], place) for key, (values, place) in table.quantities.items()}
    return quantities, np.array(columns) >= 0


def _check_is_a_loss(key: str, quantity: Quantity, top: Section) -> None:
    """Beside the noise floor of a real receiver, gains are those of real links, which weaken a signal."""
    noise_dbm = top.values.get("noise_dbm")
    is_real = isinstance(noise_dbm, int | float) and noise_dbm < REAL_NOISE_BELOW_DBM
    if is_real and key in GAIN_KEYS and key.endswith("_db") and (best := quantity.values.max()) >= 0:
        raise BadInput(
            f"{quantity.place}: no link has a gain of {best:g} dB. Give a path loss with a minus sign, and -inf for a "
            "link that was not heard. If the gains are over the noise, take out noise_dbm."
        )


def _fill_in(users: list[Section], covered: NDArray[np.bool_], key: str, quantity: Quantity) -> None:
    """Gives each user its first position, or its largest value, which is the likeliest to be out of range."""
    values = _linear(key, quantity.values) if key in AMPLITUDE_KEYS else quantity.values
    samples = values[0] if key in POINT_KEYS else np.maximum(values.max(axis=0), -MAX_DB)
    key = stated_key(key)
    replaced = []
    for user, is_covered, sample in zip(users, covered, samples.tolist(), strict=True):
        if is_covered:
            replaced += [user.place_of(spelling) for spelling in spellings(key) if spelling in user.values]
            user.set(key, sample, quantity.place)
    if replaced:
        log.warning("%s is not used, since %s states it.", replaced[0], quantity.place)


def _linear(key: str, values: Numbers) -> Floats:
    if key in AMPLITUDE_KEYS:
        return np.asarray(values.real**2 + values.imag**2)
    return np.asarray(10 ** (values / 10)) if cells.unit_of(key) else values
