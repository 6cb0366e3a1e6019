"""Sets up the users of one relay in a process: their keys, receipts, radios and sockets."""

import reprlib
import selectors
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from time import monotonic, time

import zmq

from protocol.errors import BadInput
from protocol.forks import kept_from_forks
from protocol.keys import PublicKey, read_public, read_secret, retired_since
from protocol.limits import LEAST_WEIGHT, MOST_WEIGHT
from protocol.node import RELAY, Node
from protocol.terms import Terms
from protocol.text import check_name
from protocol.trace import Trace
from protocol.transport.address import Address, to_connect
from protocol.transport.dialer import ClientKeys, Dialer
from protocol.transport.socket_limits import new_context, raise_descriptor_limit
from protocol.transport.stop import Stop
from protocol.values import number_setting
from user_node.account import Account, Strategy
from user_node.bookkeeper import Bookkeeper
from user_node.channel import Channel
from user_node.checks.open_book import BookChecker, GivenRules
from user_node.checks.scheme import SchemeChecks
from user_node.checks.schemes import checks_by_name
from user_node.checks.valuation import PAPERS, Valuation
from user_node.combiner import Combiner
from user_node.driver import Driver, Link
from user_node.radio import UserRadio
from user_node.radio_thread import RadioThread
from user_node.receipts import ReceiptFile
from user_node.session import Session, serve
from user_node.settlement import Settlement
from user_node.user import User

# Users that start together allow the relay this many seconds each. With a shorter wait, a large market times out while
# joining, and every user reconnects at once.
JOIN_EACH = 0.001
# A user has a connection, three sockets' mailboxes, its receipts twice, a channel file, and one for reconnecting.
DESCRIPTORS_EACH = 8
# The relay takes a moment to notice that a key is retired, and may already hold a report that was signed with it.
RETIRED_KEY_SECONDS = 300


class _Loop(ExitStack):
    """What the sessions of a process share."""

    def __init__(self, users: int, trace: Path | None) -> None:
        super().__init__()
        self.trace = self.enter_context(closing(Trace(trace))) if trace else None
        self.room = raise_descriptor_limit()
        self.context = new_context(users)
        self.callback(self.context.destroy)
        self.selector = self.enter_context(selectors.DefaultSelector())
        self.sessions: list[Session] = []


class UserHost(ExitStack):
    """Users of one relay that share a process. Leaving the `with` block closes all that they opened.

    With several relays there is a host for each. The later ones are made `beside` the first, and any serves them all.
    """

    def __init__(
        self,
        connect: str,
        patience: float,
        keys: Path | None,
        users: int = 1,
        terms: Terms | None = None,
        given_rules: GivenRules | None = None,
        checks_of: Callable[[str], SchemeChecks] = checks_by_name,
        trace: Path | None = None,
        valuation: Valuation = PAPERS,
        relay: str = "",
        beside: UserHost | None = None,
    ) -> None:
        """`users` counts the sessions that start together, in all processes. `given_rules` are for an open book."""
        super().__init__()
        if not patience >= 0:
            raise BadInput(f"patience is {patience}. Give a number of seconds, 0 or more.")
        self._address: Address = to_connect(connect)
        self._patience = float(patience)
        self._relay = relay
        self._keys = keys
        self._terms = terms or Terms(price=None)
        self._first_ping = max(1.0, JOIN_EACH * users)
        self._relay_key = read_public(keys, RELAY) if keys else None
        self._checks_of = checks_of
        self._valuation = valuation
        self._book_checker = None
        if self._terms.open_book:
            self._book_checker = BookChecker(partial(_trusted_keys, keys) if keys else None, given_rules, valuation)
        self._loop: _Loop = beside._loop if beside else self.enter_context(_Loop(users, trace))

    def add(
        self,
        name: str,
        measure: Callable[[int], Channel | None] | None,
        receipts: Path | None = None,
        on_settlement: Callable[[Settlement], object] | None = None,
        strategy: Strategy | None = None,
        radio: UserRadio | None = None,
        weight: float = 1.0,
        valuation: Valuation | None = None,
        combiner: Combiner | None = None,
    ) -> None:
        """A user has either `measure`, which gives its channel in each round, or a `radio`.

        In a negotiation it may have a `valuation` of its own. All its relays share its one `combiner`.
        """
        name = check_name(str(name))
        weight = number_setting("weight", weight, LEAST_WEIGHT, MOST_WEIGHT)
        loop = self._loop
        if (len(loop.sessions) + 3) * DESCRIPTORS_EACH > loop.room:
            raise BadInput(f"a limit of {loop.room} open files is too low. Raise `ulimit -n`, or use more processes.")
        keys = None
        if self._keys and self._relay_key:
            keys = ClientKeys(read_secret(self._keys, Node.user(name)), self._relay_key)
        file = self.enter_context(closing(ReceiptFile(receipts, name))) if receipts else None
        if file:
            self.enter_context(kept_from_forks(lambda: [file.descriptor]))
        account = Account(
            name,
            keys,
            strategy,
            radio is not None,
            self._book_checker,
            self._checks_of,
            valuation=valuation or self._valuation,
            weight=weight,
            relay=self._relay,
        )
        for receipt in file.earlier() if file else ():
            account.resume(receipt)
        user = User(account, monotonic(), self._patience, self._first_ping, self._terms)
        radio_thread = self.enter_context(closing(RadioThread(radio))) if radio else None
        checked = partial(_measure, name, measure)
        if combiner:
            combiner.add(self._relay, user, checked)

        def make_driver(link: Link) -> Driver:
            return Driver(user, link, checked, radio_thread, Bookkeeper(file, on_settlement), combiner=combiner)

        dialer = Dialer(loop.context, zmq.DEALER, self._address, keys)
        session = Session(dialer, loop.selector, loop.trace, make_driver)
        loop.sessions.append(self.enter_context(closing(session)))

    def deadline(self) -> float:
        """The seconds that the relay allows for an answer, as far as these users have heard."""
        return max(session.driver.deadline for session in self._loop.sessions)

    def serve(self, stop: Stop | None = None) -> int:
        """Take part until the run ends or `stop` is set. Returns the number of disputes."""
        serve(self._loop.sessions, self._loop.selector, stop)
        return sum(session.driver.user.account.disputes for session in self._loop.sessions)


def _measure(name: str, measure: Callable[[int], Channel | None] | None, round: int) -> Channel | None:
    channel = measure(round) if measure else None
    if not (channel is None or isinstance(channel, Channel)):
        raise BadInput(
            f"the channel function of '{name}' returned {reprlib.repr(channel)}. "
            "Return relaymarket.Channel(a, b, d), or None to sit the round out."
        )
    return channel


def _trusted_keys(folder: Path, name: str) -> Iterator[PublicKey]:
    """The folder is read at each use, since keys may be added and retired while the market runs."""
    with suppress(BadInput, FileNotFoundError):
        yield read_public(folder, Node.user(name))
    yield from retired_since(folder, Node.user(name), time() - RETIRED_KEY_SECONDS)
