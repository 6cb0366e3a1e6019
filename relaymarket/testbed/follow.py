"""Shows a running deployment's rounds as they are settled, and says what happens to its nodes meanwhile.

The rounds come over SSH, so no other port need be open to the controller.
"""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future

from protocol.errors import BadInput, Unreachable
from relaymarket.cli.exit import BAD_INPUT
from relaymarket.results.progress import Progress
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
        self.missing: set[str] = set()

    def take(self, row: RoundRow) -> None:
        trading = {user.name for user in row.users if user.verdict != "silent"}
        missing = self._expected - trading
        if lost := missing - self.missing:
            log.warning("not trading from round %d on: %s", row.round, ", ".join(sorted(lost)))
        if back := self.missing - missing:
            log.warning("trading again from round %d on: %s", row.round, ", ".join(sorted(back)))
        self.missing = missing


def follow(
    deployment: Deployment, hosts: Hosts, watch: NodeWatch, progress: Progress, show: Callable[[RoundRow], None]
) -> None:
    """Shows each round once, from the first, and returns when the run is over. Raises if it cannot get there."""
    patience = 2 * deployment.timeout
    shown = 0
    relay_heard_at = users_seen_at = time.monotonic()
    while True:
        watch.tick()
        users = watch.users()
        if relay_host := deployment.relay_host:
            try:
                news = hosts.by_name[relay_host].ask(News, "news", after=shown)
            except (BadInput, Unreachable) as error:
                watch.lose(relay_host, error)
                if time.monotonic() > relay_heard_at + (patience if isinstance(error, Unreachable) else BRIEF_PATIENCE):
                    raise type(error)(f"{relay_host}: {error}") from None
                time.sleep(LOOK_EVERY)
                continue
            relay_heard_at = time.monotonic()
            watch.take(relay_host, news.state)
            for row in news.rounds:
                shown, users_seen_at = row.round, relay_heard_at
                show(row)
                progress.take(row)
            relay = news.state.node("relay")
            if (relay is None or relay.has_ended) and shown >= news.state.last_round:
                if deployment.is_over(news.state):
                    return
                how = f"has {relay.state} after round {shown}. {relay.last_words}" if relay else "is gone."
                kind = BadInput if relay and relay.status == BAD_INPUT else Unreachable
                raise kind(f"{relay_host}: the relay {how}")
            # A lab's own relay may settle rounds in a ledger that we cannot read.
            if relay and progress.is_overdue() and (shown or deployment.relay == "ours"):
                progress.warn_of_stall(relay.last_words)
        elif users and not watch.lost and all(user.state == "finished" for user in users):
            return
        else:
            time.sleep(0.5)

        # A relay waits without end for users, so someone has to notice that none is left.
        if users is None or None in deployment.users.values() or not all(user.has_ended for user in users):
            users_seen_at = time.monotonic()
        elif time.monotonic() > users_seen_at + (patience if watch.lost else BRIEF_PATIENCE):
            kind = BadInput if any(user.status == BAD_INPUT for user in users) else Unreachable
            raise kind(f"no user is left running after round {shown}.")
