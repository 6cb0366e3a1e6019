"""Shows a running deployment's rounds as they are settled, and says what happens to its nodes meanwhile.

The rounds come over SSH, so no other port need be open to the controller.
"""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial

from protocol.errors import BadInput, Unreachable
from protocol.node import Node
from relaymarket.cli.exit import BAD_INPUT
from relaymarket.results.progress import StallWatch
from relaymarket.results.rows import RoundRow
from relaymarket.testbed.answers import HostState, News, NodeState
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.hosts import Host, Hosts

log = logging.getLogger(__name__)

LOOK_EVERY = 2.0  # The seconds between looks at each user's host.
BRIEF_PATIENCE = 10.0  # The seconds that a relay's host may answer with a problem in place of rounds.


class NodeWatch:
    """Logs each change in the nodes and hosts. It asks in the background, so that a dead host holds up no round."""

    def __init__(self, deployment: Deployment, hosts: Hosts) -> None:
        self._hosts, self._names = hosts, deployment.users_hosts
        self._asking: dict[str, Future[HostState]] = {}
        self._look_at = 0.0
        self.states: dict[str, HostState] = {}
        self.lost: dict[str, Exception] = {}  # The hosts that did not answer the last time, with the reason.

    def tick(self) -> None:
        for host, answer in list(self._asking.items()):
            if answer.done():
                del self._asking[host]
                try:
                    self.take(host, answer.result())
                except (BadInput, Unreachable) as error:
                    self.lose(host, error)
        if time.monotonic() >= self._look_at:
            self._look_at = time.monotonic() + LOOK_EVERY
            for host in self._names:
                if host not in self._asking:
                    self._asking[host] = self._hosts.begin(host, Host.look)

    def take(self, host: str, state: HostState) -> None:
        if self.lost.pop(host, None):
            log.warning("%s answers again", host)
        earlier = {str(node): node for node in self.states[host].nodes} if host in self.states else {}
        self.states[host] = state
        for node in state.nodes:
            _log_changes(host, node, earlier.get(str(node)))

    def lose(self, host: str, error: Exception) -> None:
        if host not in self.lost:
            log.warning("%s does not answer, and is tried again: %s", host, error)
        self.lost[host] = error

    def users(self) -> list[NodeState] | None:
        """Those on the hosts that answer, or None until every host has been asked once."""
        if any(host not in self.states and host not in self.lost for host in self._names):
            return None
        states = [state for host, state in self.states.items() if host not in self.lost]
        return [node for state in states for node in state.nodes if node.role == "user"]

    def close(self) -> None:
        self._hosts.abandon(self._asking)


def _log_changes(host: str, node: NodeState, before: NodeState | None) -> None:
    if node.restarts > (before.restarts if before else 0):
        log.warning("%s was restarted on %s (%d so far). %s", node, host, node.restarts, node.last_crash or "")
    if node.state in ("failed", "stopped") and (before is None or before.state != node.state):
        log.warning("%s has %s on %s. %s", node, node.state, host, node.last_words)
    if node.trouble and (before is None or before.trouble != node.trouble):
        log.warning("%s on %s: %s", node, host, node.trouble)


class AttendanceLog:
    """Logs each user that drops out of the rounds, and each that comes back."""

    def __init__(self, deployment: Deployment) -> None:
        self._expected = {name for name, host in deployment.users.items() if host not in deployment.without}
        self._missing: dict[str | None, set[str]] = {}  # By relay.

    @property
    def missing(self) -> set[str]:
        """Those that trade with no relay."""
        return set.intersection(*self._missing.values()) if self._missing else set()

    def take(self, row: RoundRow) -> None:
        trading = {user.name for user in row.users if user.verdict != "silent"}
        missing, before = self._expected - trading, self._missing.get(row.relay, set())
        where = f" with {row.relay}" if row.relay else ""
        if lost := missing - before:
            log.warning("not trading%s from round %d on: %s", where, row.round, ", ".join(sorted(lost)))
        if back := before - missing:
            log.warning("trading%s again from round %d on: %s", where, row.round, ", ".join(sorted(back)))
        self._missing[row.relay] = missing


class RelayWatch:
    """Shows each relay's rounds. It asks in the background, so that a dead host holds up no other's rounds."""

    def __init__(
        self,
        deployment: Deployment,
        hosts: Hosts,
        nodes: NodeWatch,
        progress: Mapping[str, StallWatch],
        show: Callable[[RoundRow], None],
    ) -> None:
        self._deployment, self._hosts, self._nodes = deployment, hosts, nodes
        self._progress, self._show = progress, show
        self._asking: dict[str, Future[News]] = {}
        self.running = dict(deployment.relay_hosts)  # The host of each relay that may have rounds to come.
        self.shown = dict.fromkeys(self.running, 0)
        self.failures: list[BadInput | Unreachable] = []
        self._heard_at = dict.fromkeys(self.running.values(), time.monotonic())
        self._ask_at = dict.fromkeys(self.running.values(), 0.0)

    @property
    def awaits_a_host(self) -> bool:
        """Whether a relay's host is silent. The users that run there are then unknown too."""
        return any(host in self._nodes.lost or host not in self._nodes.states for host in self.running.values())

    def tick(self) -> None:
        """Takes what comes within about half a second."""
        for host in set(self.running.values()) - self._asking.keys():
            if time.monotonic() >= self._ask_at[host]:
                after = {relay: self.shown[relay] for relay in self._relays_on(host)}
                self._asking[host] = self._hosts.begin(host, partial(_ask_for_news, after))
        if not self._asking:
            time.sleep(0.5)
        done, _ = wait(self._asking.values(), 0.5, FIRST_COMPLETED)
        for host in [host for host, answer in self._asking.items() if answer in done]:
            try:
                news = self._asking.pop(host).result()
            except (BadInput, Unreachable) as error:
                self._lose(host, error)
                continue
            self._heard_at[host] = time.monotonic()
            self._nodes.take(host, news.state)
            for relay in self._relays_on(host):
                self._take(relay, host, news)

    def close(self) -> None:
        self._hosts.abandon(self._asking)

    def _relays_on(self, host: str) -> list[str]:
        return [relay for relay in self.running if self.running[relay] == host]

    def _lose(self, host: str, error: BadInput | Unreachable) -> None:
        self._nodes.lose(host, error)
        self._ask_at[host] = time.monotonic() + LOOK_EVERY
        patience = 2 * self._deployment.timeout if isinstance(error, Unreachable) else BRIEF_PATIENCE
        if time.monotonic() > self._heard_at[host] + patience:
            self.failures.append(type(error)(f"{host}: {error}"))
            for relay in self._relays_on(host):
                del self.running[relay]

    def _take(self, relay: str, host: str, news: News) -> None:
        progress = self._progress[relay]
        for row in news.rounds.get(relay, ()):
            row.relay = relay or None
            self.shown[relay] = row.round
            self._show(row)
            progress.take(row)
        shown, seen = self.shown[relay], news.state.find(Node.relay(relay))
        if (seen is None or seen.has_ended) and shown >= news.state.last_round(relay):
            del self.running[relay]
            if not self._deployment.has_ended(relay, news.state):
                how = f"has {seen.state} after round {shown}. {seen.last_words}" if seen else "is gone."
                kind = BadInput if seen and seen.status == BAD_INPUT else Unreachable
                self.failures.append(kind(f"{host}: {Node.relay(relay)} {how}"))
        # A lab's own relay may settle rounds in a ledger that we cannot read.
        elif seen and progress.is_overdue() and (shown or self._deployment.relay == "ours"):
            progress.warn_of_stall(seen.last_words)


def _ask_for_news(after: dict[str, int], host: Host) -> News:
    return host.ask(News, "news", after=after)


def follow(deployment: Deployment, watch: NodeWatch, relays: RelayWatch) -> None:
    """Shows each round once, from the first, and returns when the run is over. Raises if it cannot get there.

    When one of several relays fails, the others are first followed to their end.
    """
    patience = 2 * deployment.timeout
    users_seen_at = time.monotonic()
    while True:
        watch.tick()
        users, shown_before = watch.users(), sum(relays.shown.values())
        relays.tick()
        if relays.failures and not relays.running:
            raise type(relays.failures[0])("\n".join(map(str, relays.failures)))
        if deployment.relay_hosts and not relays.running:
            return
        if not deployment.relay_hosts and users and not watch.lost and all(user.state == "finished" for user in users):
            return
        if sum(relays.shown.values()) > shown_before or relays.awaits_a_host:
            users_seen_at = time.monotonic()

        # A relay waits without end for users, so someone has to notice that none is left.
        if users is None or None in deployment.users.values() or not all(user.has_ended for user in users):
            users_seen_at = time.monotonic()
        elif time.monotonic() > users_seen_at + (patience if watch.lost else BRIEF_PATIENCE):
            kind = BadInput if any(user.status == BAD_INPUT for user in users) else Unreachable
            raise kind(f"no user is left running after round {max(relays.shown.values(), default=0)}.")
