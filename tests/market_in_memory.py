"""A relay and its users joined in memory, on a clock that the test drives, over a network as bad as it likes."""

import heapq
import random
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count
from math import inf

import msgpack

from protocol.keys import make_keys, read_public, read_secret
from protocol.node import RELAY, Node
from protocol.transport.dialer import ClientKeys
from relay_node.driver import Driver
from relay_node.key_list import KeyList
from relay_node.ledger.writer import Ledger
from relay_node.relay import Phase, Relay
from relay_node.seller import Seller
from relay_node.settings import Settings
from relaymarket import BadInput, Channel
from relaymarket.results.folder import RunFolder
from relaymarket.rules.given import GivenRules, user_terms
from relaymarket.rules.rule import with_loaded_rules
from relaymarket.rules.strategy import load_strategy
from relaymarket.rules.valuation import valuation_of
from user_node.account import Account
from user_node.bookkeeper import Bookkeeper
from user_node.checks.open_book import BookChecker
from user_node.driver import Driver as UserDriver
from user_node.receipts import ReceiptFile, VerdictReceipt
from user_node.user import User


class Crash(Exception):
    """The process dies here."""


class Process:
    """One life of a user, and its link."""

    trouble = "the relay in memory"
    stopping = False

    def __init__(self, market, name):
        self.market, self.name, self.route, self.frozen = market, name, next(market.routes), None
        keys = market.folder.keys
        self.keys = ClientKeys(read_secret(keys, Node.user(name)), read_public(keys, RELAY)) if market.keyed else None
        self.receipts = market.enter_context(closing(ReceiptFile(market.folder.receipts_of(name), name)))
        seen = market.seen.setdefault(name, []).append
        keep = self.receipts.keep
        self.receipts.keep = lambda receipt: self.keep(keep, receipt)
        terms, strategy = user_terms(market.settings), market.strategies.get(name)
        valuation = valuation_of(terms.utility, terms.relaying)
        checker = None
        if terms.open_book:
            keys_of = (lambda name: filter(None, [market.public_keys.get(name)])) if market.keyed else None
            checker = BookChecker(keys_of, GivenRules(terms), valuation)
        account = Account(
            name,
            self.keys,
            strategy=load_strategy(strategy),
            book_checker=checker,
            random_bytes=market.random.randbytes,
            valuation=valuation,
            weight=market.weights.get(name, 1.0),
        )
        for receipt in self.receipts.earlier():
            account.resume(receipt)
        self.user = User(account, market.now, inf, terms=replace(terms, price=None))
        self.driver = UserDriver(self.user, self, self.measure, None, Bookkeeper(self.receipts, seen), market.clock)

    def measure(self, round):
        draw = random.Random(f"{self.name} {round}").expovariate
        return Channel.from_gains(10, draw(1), draw(1), draw(1))

    def keep(self, keep, receipt):
        self.market.maybe_crash()
        keep(receipt)
        if isinstance(
            receipt, VerdictReceipt
        ):  # a user that dies just after recording a settlement does not show it again
            self.market.maybe_crash()

    def send(self, frame):
        market, route, curve = self.market, self.route, self.keys.own.curve if self.keys else ""
        market.maybe_crash()
        market.carry(self.name, frame, lambda frame: market.at_relay(lambda node: node.receive(route, curve, frame)))

    def reconnect(self):
        self.route = next(self.market.routes)

    def act(self, action):
        if self.frozen is not None:
            self.frozen.append(action)
        elif self.market.users.get(self.name) is self and not self.user.done:
            try:
                action()
            except Crash:
                self.market.crashes += 1
                self.start_again()
            except BadInput as error:
                self.market.repair(error)
                self.start_again()
            else:
                if self.stopping and self.user.done:
                    self.start_again()

    def stop(self):
        """As on a signal. A supervisor starts it again."""
        self.stopping = True
        self.act(self.driver.stop)

    def start_again(self):
        self.receipts.close()
        del self.market.users[self.name]
        self.market.later(self.market.random.random(), lambda: self.market.join(self.name))

    def wake(self):
        waiting, self.frozen = self.frozen, None
        for action in waiting:
            self.act(action)


class Market(ExitStack):
    """`loss`, `duplication`, `lateness` and `crash` are chances; `meddle` may replace or drop a message."""

    def __init__(self, path, names, seed=0, keyed=False, seller=Seller, strategies=None, weights=None, **settings):
        super().__init__()
        self.folder, self.keyed, self.seller = RunFolder.create(path), keyed, seller
        self.settings = {"power": 10, "users": len(names), "interval": 0, **settings}
        self.random, self.now = random.Random(seed), 0.0
        self.loss = self.duplication = self.lateness = self.crash = self.crashes = 0
        self.meddle = lambda name, message: message
        self.routes = (b"%d" % number for number in count())
        self.users, self.seen, self.rounds, self.traffic = {}, {}, [], []
        self._events, self._order, self._wake_at = [], count(), inf
        if keyed:
            make_keys(self.folder.keys, names)
            self.public_keys = {name: read_public(self.folder.keys, Node.user(name)) for name in names}
        self.strategies = strategies or {}
        self.weights = weights or {}
        self.relay = None
        self.callback(self.kill_relay)
        self.start_relay()
        for name in names:
            self.join(name)
        self._tick()

    def clock(self):
        return self.now

    def maybe_crash(self, *_):
        if self.crash and self.random.random() < self.crash:
            raise Crash

    def later(self, delay, action):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action))

    def carry(self, name, frame, deliver):
        message = msgpack.unpackb(frame)
        self.traffic.append((name, message))
        if (changed := self.meddle(name, message)) is None:
            return
        frame = frame if changed is message else msgpack.packb(changed)
        chance = self.random.random
        for _ in range((chance() >= self.loss) + (chance() < self.duplication)):
            self.later(0.001 + (4 * chance() ** 4 if chance() < self.lateness else 0), lambda: deliver(frame))

    def join(self, name):
        if name in self.users:
            self.users[name].receipts.close()
        self.users[name] = Process(self, name)

    def start_relay(self):
        keys = KeyList(self.folder.keys) if self.keyed else None
        ledger = Ledger(self.folder.ledger, keys and keys.own)
        ledger._db.execute("PRAGMA synchronous = OFF")  # no power is cut here
        commit = ledger.commit
        ledger.commit = lambda record: (self.maybe_crash(), commit(record), self.maybe_crash())[1]
        settings = Settings.pick(with_loaded_rules(self.settings))
        seller = self.seller(settings.terms, keys and keys.own)
        self.relay = Relay(settings, seller, ledger.start(), keys and keys.listed, self.now)
        self.driver = Driver(self.relay, ledger, self._send, self.maybe_crash, self.rounds.append, self.clock)

    def kill_relay(self):
        if self.relay:
            self.driver.ledger.__exit__()
        self.relay = None

    def restart_relay(self):
        self.kill_relay()
        self.later(self.random.random(), self.start_relay)

    def repair(self, error):
        """A node has exited with this error. A test that plays the operator replaces this method."""
        raise error

    def _send(self, route, frame):
        self.maybe_crash()
        process = next((process for process in self.users.values() if process.route == route), None)

        def deliver(frame):
            process.act(lambda: process.route == route and process.driver.receive(frame))

        if process:
            self.carry(process.name, frame, deliver)
        return True  # as when a machine loses power: the relay is not told

    def at_relay(self, action=lambda driver: None):
        if self.relay is None or self.relay.phase is Phase.DONE:
            return
        try:
            action(self.driver)
            while (wake_at := self.driver.step()) <= self.now and self.relay.phase is not Phase.DONE:
                pass
        except Crash:
            self.crashes += 1
            self.restart_relay()
            return
        except BadInput as error:
            self.restart_relay()
            self.repair(error)
            return
        if not self.now < self._wake_at <= wake_at:
            self._wake_at = wake_at
            self.later(wake_at - self.now + 1e-9, self.at_relay)

    def _tick(self):
        self.at_relay()
        for process in list(self.users.values()):
            if process.frozen is None:
                process.act(process.driver.tick)
        self.later(0.1, self._tick)

    def run_until(self, done, seconds=10_000):
        give_up = self.now + seconds
        while not done():
            assert self.now < give_up, "the market is stuck"
            self.now, _, action = heapq.heappop(self._events)
            action()

    def run(self, rounds):
        """Runs that many more rounds, and returns them."""
        before = len(self.rounds)
        self.run_until(lambda: len(self.rounds) >= before + rounds)
        return self.rounds[before:]

    def wait(self, seconds):
        until = self.now + seconds
        self.run_until(lambda: self.now >= until, seconds + 1)

    def sent(self, kind, name=None):
        return [message for to, message in self.traffic if message["type"] == kind and name in (None, to)]
