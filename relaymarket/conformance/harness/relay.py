"""The kit as the users of a relay under test. Its steps are those of an honest round."""

from collections.abc import Sequence
from functools import cached_property
from itertools import count
from pathlib import Path
from secrets import token_hex
from time import monotonic, sleep

import zmq

from relaymarket.conformance.harness.base import HANDSHAKE_FAILED, STEP, Harness, Skip, require
from relaymarket.conformance.harness.node import NodeUnderTest
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.samples import channels
from relaymarket.conformance.spec.keys import PublicKeys, SecretKeys
from relaymarket.conformance.spec.messages import Fields, Message
from relaymarket.conformance.spec.offers import in_book

Users = Sequence[PlayedUser]

DEADLINE = 3.0  # seconds; a relay is free to sit out every deadline, so this cannot be long
BRIEF_DEADLINE = 0.6
RATE_WINDOWS = 2.1  # seconds; a flood no longer counts after two windows
LONGEST_SAT_OUT = 10.0  # of a running relay's deadlines


class RelayHarness(Harness):
    address: str
    opened: Message  # the OPEN of the round in play
    offers: dict[PlayedUser, Fields]  # of that round

    def __init__(self, node: NodeUnderTest, keyed: bool, stretch: float = 1.0, case: str = "") -> None:
        super().__init__(node, keyed, stretch, case)
        self.running = node.running
        self.users: list[PlayedUser] = []
        self.settings: Fields = {}
        self.deadline = 0.0
        self._brief = False
        self._next_look = 0.0  # at which users are due to ping
        self._numbers = count(1)
        self._own_keys = SecretKeys.new(None) if keyed and not self.running else None
        self._spare_keys = list(self.running.users) if self.running else []

    def close(self) -> None:
        if self.running:
            # A relay may drop the BYE of a user that is past its rate, and then hold up the next case for it.
            if any(user.got("error", code="rate") for user in self.users):
                sleep(RATE_WINDOWS)
            for user in self.users:
                if not user.socket.closed and user.heard:
                    user.socket.linger = 1000
                    user.send("bye")
        super().close()

    def serve(self, seconds: float) -> None:
        if monotonic() >= self._next_look:
            self._next_look = monotonic() + STEP
            for user in self.users:
                user.keep_alive()
        super().serve(seconds)

    @property
    def relay_keys(self) -> PublicKeys | None:
        if self.running:
            return self.running.keys
        return self._own_keys.public if self._own_keys else None

    @cached_property
    def key_folder(self) -> Path:
        """The relay's own keys, and its list."""
        assert self._own_keys
        (folder := self.folder / "keys").mkdir()
        self._own_keys.write(folder)
        return folder

    def needs_control(self, of: str) -> None:
        if self.running:
            raise Skip(f"the relay is already running, and this case needs control of {of}")

    def needs_new_names(self) -> None:
        if self.running and self.keyed:
            raise Skip("the relay is already running, and this case could get a listed user suspended")

    def room(self, wanted: int) -> int:
        """How many of so many users there are keys for."""
        return min(wanted, len(self._spare_keys)) if self.running and self.keyed else wanted

    # Users

    def user(self, name: str | None = None, same_as: PlayedUser | None = None) -> PlayedUser:
        """A user that has not connected. One with a new name is made before `start`, which reads the list of keys."""
        number = next(self._numbers)
        label, keys = f"user-{number}", None
        if same_as:
            name, keys = same_as.name, same_as.keys
        elif self.running and self.keyed:
            if name or not self._spare_keys:
                raise Skip("this case needs the keys of other listed users than those in the folder")
            keys = self._spare_keys.pop(0)
            name = keys.public.name
        else:
            name = name or (f"conform-{token_hex(4)}" if self.running else label)
            keys = self.list_key(name)
        channel = channels.PLAIN[(number - 1) % len(channels.PLAIN)]
        self.users.append(PlayedUser(self, str(name), channel, keys, label))
        return self.users[-1]

    def list_key(self, name: str) -> SecretKeys | None:
        """With keys, makes a user's and puts them on the relay's list."""
        if not self.keyed:
            return None
        keys = SecretKeys.new(name)
        keys.public.write(self.key_folder)
        return keys

    def connect(self, user: PlayedUser) -> PlayedUser:
        user.connect(self.address, self.relay_keys)
        return user

    def join(self, *users: PlayedUser) -> None:
        for user in users:
            self.connect(user).hello()
        for user in users:
            user.welcomed()

    def subscribe(self, keys: SecretKeys | None, label: str) -> tuple[list[Message], list[int]]:
        """What the feed will send to an observer with these keys, and the observer's failed handshakes."""
        published: list[Message] = []
        observer = self.socket(zmq.SUB)
        if keys and self.relay_keys:
            observer.curve_serverkey = self.relay_keys.curve
            observer.curve_publickey, observer.curve_secretkey = keys.public.curve, keys.curve
        refusals = self.watch(observer, HANDSHAKE_FAILED)
        observer.subscribe(b"")
        observer.connect(self.settings["feed"])
        self.listen(observer, lambda: published.append(self.received(observer.recv_multipart(), "feed", label)))
        return published, refusals

    # The relay

    def start(self, users: int | Users = 2, /, brief: bool = False, **settings: object) -> list[PlayedUser]:
        """Starts a relay that waits for these users, and joins them. `brief` is for a case that sits out a deadline."""
        if settings:
            self.needs_control("its " + " and ".join(name.replace("_", "-") for name in settings))
        if brief:
            self.needs_new_names()
            self.depends_on_timing()
        self._brief = brief
        joining = [self.user() for _ in range(users)] if isinstance(users, int) else list(users)
        self.configure(
            **{"users": len(joining), "deadline": self.timer(BRIEF_DEADLINE if brief else DEADLINE)} | settings
        )
        self.come_up(joining)
        for user in joining:
            user.is_owed_open = not self.running
        return joining

    def address_to_bind(self) -> str:
        self.tunnel(address := self.free_address(), "-L")
        return address

    def configure(self, **settings: object) -> None:
        self.address = self.running.address if self.running else self.address_to_bind()
        usual = {
            "power": channels.BUDGET,
            "price": "optimal",
            "reprice_every": 1,
            "interval": 0.02,
        }
        self.settings = usual | settings | {"bind": self.address, "keys": self.key_folder if self._own_keys else None}

    def restart(self, users: Users) -> list[PlayedUser]:
        """Kills the relay, starts it with the same settings, and joins the same users on new connections."""
        self.crash()
        for user in users:
            user.disconnect()
        again = [self.user(same_as=user) for user in users]
        self.come_up(again)
        return again

    def come_up(self, users: Users) -> None:
        """Starts the program, and joins these users."""
        with self.starting() as limit:
            if not self.running:
                self.launch(self.settings)
            self.connect(users[0]).hello()
            users[0].welcomed(limit)
        self.depends_on_timing(after=self.settings["deadline"] / 2)
        self.deadline = self.settings["deadline"]
        self.join(*users[1:])

    def look_for_other_users(self) -> None:
        """Finds out whether a running relay has the kit as its only user, so that no case takes others for a fault."""
        assert self.running
        [probe] = self.start(1)
        self.open(probe)
        probe.report()
        if probe.of_round("price", "R-book", self.patience + self.deadline)["size"] > 1:
            self.running.has_other_users.set()
        probe.send("verdict", accepted=True)
        probe.of_round("settle", "R-settle", self.patience + self.deadline)

    # A round

    def open(self, *users: PlayedUser) -> Message:
        """Waits for a round that is open to all these users. They pass any that began before all had joined."""
        limit = self.patience + 2 * self.deadline
        expected = f"OPEN for {', '.join(user.label for user in users)}"
        give_up = monotonic() + 3 * limit
        while True:
            self.until(lambda: any(user.pending_open for user in users), expected, "R-open", limit)
            for user in users:
                if not user.is_owed_open:
                    user.barrier()
            self.until(
                lambda: all(user.pending_open or not user.is_owed_open for user in users), expected, "R-open", limit
            )
            opens = {user: user.pending_open for user in users if user.pending_open}
            for user, opened in opens.items():
                user.stamp, user.pending_open = opened.stamp or user.stamp, None
            if len(opens) == len(users) and len({user.stamp for user in users}) == 1:
                break
            require(monotonic() < give_up, expected, "rounds that were open to only some of them", "R-open")
            for user in opens:
                user.send("pass")
        self.opened, self.deadline = opened, opened["deadline"]
        self.depends_on_timing(after=self.deadline / 2)
        if self.running and self._brief and self.deadline > LONGEST_SAT_OUT * self.node.time_scale:
            raise Skip(f"this case sits out the relay's deadline, which is {self.deadline:g} s")
        return opened

    def book(self, *users: PlayedUser, within: float = 0) -> list[Fields]:
        """Waits for the offers to these users, and requires that the book holds their reports and no others."""
        self.offers = {}
        for user in users:
            price = user.of_round("price", "R-book", within or self.patience + self.deadline)
            self.offers[user] = offer = price.fields | user.of_round("grant", "R-book").fields
            if self.running and self.running.has_other_users.is_set() and offer["size"] > len(users):
                raise Skip("other users are in the relay's book, and the kit cannot know their reports")
            require(offer["size"] == len(users), f"a book of size {len(users)}", price, "R-book")
            expected = f"a proof that leads from the REPORT of {user.label} to the commitment"
            require(in_book(user.reported, offer), expected, "one that does not", "R-commitment")
        return list(self.offers.values())

    def settled(self, user: PlayedUser, verdict: str = "accepted", rule: str = "R-settle") -> Message:
        settle = user.of_round("settle", "R-settle", self.patience + self.deadline)
        wanted = {"verdict": verdict} | {name: self.offers[user][name] for name in ("price", "k", "grant", "payment")}
        require(wanted.items() <= settle.fields.items(), f"SETTLE for {user.label} with {wanted}", settle, rule)
        return settle

    def finish(self, *users: PlayedUser) -> list[Fields]:
        """The rest of a round in which just these users have reported."""
        offers = self.book(*users)
        self.accept(*users)
        return offers

    def accept(self, *users: PlayedUser) -> None:
        for user in users:
            user.send("verdict", accepted=True)
        for user in users:
            self.settled(user)

    def offered(self, *users: PlayedUser, passing: Users = ()) -> list[Fields]:
        """A round up to the verdicts."""
        self.open(*users, *passing)
        for user in passing:
            user.send("pass")
        for user in users:
            user.report()
        return self.book(*users)

    def round(self, *users: PlayedUser, passing: Users = ()) -> list[Fields]:
        offers = self.offered(*users, passing=passing)
        self.accept(*users)
        return offers
