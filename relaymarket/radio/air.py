"""The air's socket: who may join, and the loop that hands their frames to the `medium`."""

import errno
import logging
from contextlib import ExitStack
from math import inf
from pathlib import Path
from time import monotonic

import zmq

from protocol.codec import Malformed
from protocol.errors import BadInput
from protocol.keys import quoted
from protocol.node import RELAY, Node
from protocol.transport.address import to_bind
from protocol.transport.listener import ZapAuthenticator, key_of, listen
from protocol.transport.socket_limits import new_context
from protocol.transport.stop import Stop
from relay_node.key_list import KeyList
from relaymarket.radio import messages as m
from relaymarket.radio.medium import Links, Medium, ScenarioLinks, links_by_name
from relaymarket.scenario import Radio, Scenario

log = logging.getLogger("relaymarket.air")

_POLL_MS = 100  # how soon `stop` is noticed
_RELAY_SILENCE = 5.0  # seconds after which another relay may take the place of one that has said nothing


def check_scenario(scenario: Scenario) -> None:
    """Raise BadInput if the air cannot carry this scenario."""
    radio, users = scenario.radio or Radio(), len(scenario.names)
    if users > m.MAX_USERS:
        raise BadInput(f"{scenario.path} has {users:,} users, and the air carries at most {m.MAX_USERS}.")
    if (samples := users * (radio.pilots + radio.symbols)) > m.MAX_SAMPLES_A_ROUND:
        raise BadInput(
            f"{scenario.path}: users × (pilots + symbols) is {samples:,}, and the air carries at most "
            f"{m.MAX_SAMPLES_A_ROUND:,} samples a round. Give fewer pilots or symbols under [radio], or fewer users."
        )
    for name, links in links_by_name(*ScenarioLinks(scenario)(1)).items():
        if problem := links.too_strong(scenario.budget):
            raise BadInput(f"{scenario.path}, user '{name}': {problem}. Check the units of its gains and of the power.")


class Air(ExitStack):
    """Listens from the moment it is made. Leaving the `with` block closes it.

    `keys` is the relay's folder. `links` takes the place of the scenario's, and users of any name may then join.
    """

    def __init__(
        self,
        scenario: Scenario,
        bind: str,
        keys: Path | None = None,
        insecure: bool = False,
        links: Links | None = None,
    ) -> None:
        super().__init__()
        check_scenario(scenario)
        address = to_bind(bind)
        if not (address.is_loopback or keys or insecure):
            raise BadInput(
                f"{address} is open to other machines, and there are no keys. "
                "Give --keys with the relay's folder of keys, or give --insecure."
            )
        radio = scenario.radio or Radio()
        self._welcome = m.Welcome(radio.pilots, radio.symbols, len(scenario.names), radio.engine)
        self._medium = Medium(links or ScenarioLinks(scenario), self._welcome, radio.seed, self._send_to)
        self._known_names = None if links else set(scenario.names)
        self._keys = KeyList(keys) if keys else None
        self._routes: dict[Node, bytes] = {}
        self._nodes: dict[bytes, tuple[Node, str]] = {}  # by route, with the key that it joined under
        self._relay_heard_at = self._logged_at = -inf

        context = new_context(len(scenario.names))
        self.callback(context.destroy, 0)
        self._authenticator = ZapAuthenticator(context, self._admits) if keys else None
        try:
            own_key = self._keys.own if self._keys else None
            self._socket, self.address = listen(context, zmq.ROUTER, address, own_key, m.MAX_FRAME)
        except BadInput:
            self.close()
            raise
        log.info("the air is listening on %s, %s keys", self.address, "with" if keys else "without")

    def serve(self, stop: Stop | None = None) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        if self._authenticator:
            poller.register(self._authenticator.socket, zmq.POLLIN)
        while not (stop and stop.is_set()):
            for socket, _ in poller.poll(_POLL_MS):
                if self._authenticator and socket is self._authenticator.socket:
                    self._authenticator.answer()
                else:
                    self._read()

    def _read(self) -> None:
        route = self._socket.recv()
        frame = self._socket.recv(copy=False)
        try:
            if frame.more:
                self._socket.recv_multipart()
                raise Malformed("a message is one frame, and this one had several")
            self._take(route, key_of(frame) if self._keys else "", m.decode(frame.buffer, m.TO_AIR))
        except Malformed as fault:
            self._refuse(route, m.Refusal("malformed", str(fault)))

    def _take(self, route: bytes, curve: str, message: m.Message) -> None:
        if isinstance(message, m.Join):
            self._join(route, curve, message)
            return
        node, joined_with = self._nodes.get(route, (None, None))
        if node is None or joined_with != curve or not self._may_speak_for(curve, node):
            self._send(route, m.Refusal("not-joined", "the air does not know this connection"))
        elif node == RELAY:
            self._medium.from_relay(message)
        else:
            self._medium.from_user(node.name, message)

    def _join(self, route: bytes, curve: str, join: m.Join) -> None:
        node = Node.from_stored(join.name)
        if refusal := self._objection(route, curve, node, join.version):
            self._refuse(route, refusal)
            return
        if node == RELAY:
            self._relay_heard_at = monotonic()
        if self._nodes.get(route) != (node, curve):
            # A node that starts again is heard at once, in place of its old connection.
            self._forget(route)
            self._forget(self._routes.get(node))
            self._routes[node], self._nodes[route] = route, (node, curve)
            log.info("%s is on the air", quoted(node))
        self._send(route, self._welcome)

    def _objection(self, route: bytes, curve: str, node: Node, version: int) -> m.Refusal | None:
        if version != m.VERSION:
            return m.Refusal("denied", f"the air speaks version {m.VERSION}, and this node {version}")
        if not self._may_speak_for(curve, node):
            return m.Refusal("denied", f"this key is not the one that the air lists for {quoted(node)}")
        if node == RELAY:
            is_another = self._routes.get(RELAY, route) != route
            is_awake = monotonic() - self._relay_heard_at < _RELAY_SILENCE
            # Sending is the only way to learn from ZeroMQ whether the first relay's connection is still open.
            if is_another and is_awake and self._send_to(RELAY, self._welcome):
                return m.Refusal("busy", "another relay is on it")
        elif self._known_names is not None and node.name not in self._known_names:
            return m.Refusal("denied", f"its scenario has no user '{node.name}'. Give --name as the scenario has it")
        return None

    def _forget(self, route: bytes | None) -> None:
        if route in self._nodes:
            node, _ = self._nodes.pop(route)
            del self._routes[node]

    def _admits(self, curve: str) -> bool:
        assert self._keys
        self._keys.refresh()
        is_listed = curve in self._keys.listed or curve == self._keys.own.curve
        if not is_listed:
            self._log_refusal(f"the key {curve} is not listed")
        return is_listed

    def _may_speak_for(self, curve: str, node: Node) -> bool:
        """Checked for each message, because taking a key off the list leaves its connection up."""
        if self._keys is None:
            return True
        if node == RELAY:
            return curve == self._keys.own.curve
        self._keys.refresh()
        return curve in self._keys.listed and self._keys.listed[curve].owner == node

    def _refuse(self, route: bytes, refusal: m.Refusal) -> None:
        self._log_refusal(refusal.reason)
        self._send(route, refusal)

    def _log_refusal(self, reason: str) -> None:
        if monotonic() - self._logged_at > 1:  # A flood of bad frames should not fill the log.
            self._logged_at = monotonic()
            log.warning("the air refused a node: %s", reason)

    def _send_to(self, node: Node, message: m.Message) -> bool:
        return node in self._routes and self._send(self._routes[node], message)

    def _send(self, route: bytes, message: m.Message) -> bool:
        try:
            self._socket.send(route, zmq.DONTWAIT | zmq.SNDMORE)
            self._socket.send(m.encode(message), zmq.DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno == errno.EHOSTUNREACH:
                self._forget(route)
            elif error.errno != errno.EAGAIN:
                raise
            return False
        return True
