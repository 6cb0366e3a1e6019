"""Gives orders to the hosts of a deployment, to all of them at once, and gathers what went wrong on each."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from threading import Semaphore
from typing import Any

import msgspec

from protocol.errors import BadInput, Unreachable
from relaymarket.launch.process import Process
from relaymarket.testbed.agent.replies import CHUNK
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.session import AgentSession

_logins = Semaphore(8)  # An sshd, such as a jump host's, drops connections once ten are logging in.


@dataclass
class Problems:
    """What is wrong, by host, to be reported all together."""

    by_host: dict[str, list[str]] = field(default_factory=dict)
    unreachable: bool = False

    def add(self, host: str, text: str, unreachable: bool = False) -> None:
        self.by_host.setdefault(host, []).append(text)
        self.unreachable |= unreachable

    def check(self, headline: str, *advice: str) -> None:
        if self.by_host:
            lines = [f"  {host}: {text}" for host, texts in self.by_host.items() for text in texts]
            raise (Unreachable if self.unreachable else BadInput)("\n".join([headline, *lines, *advice]))


class Host:
    """The agent on one host. It is connected at the first order, and again after a connection was lost."""

    def __init__(self, name: str, folder: str, python: str | None, ssh_config: str | None, timeout: float) -> None:
        self.name = name
        self._folder = folder
        self._new_session = partial(AgentSession, name, python, ssh_config, timeout)
        self._session: AgentSession | None = None
        self.is_interrupted = False
        self.processes: list[Process] = []  # The ssh of each session so far.

    def ask[Answer](
        self, kind: type[Answer], do: str, on_piece: Callable[[Any], None] = print, **arguments: object
    ) -> Answer:
        """Gives an order of agent/orders.py, and returns its answer. Raises BadInput or Unreachable."""
        self._stop_if_interrupted()
        try:
            session = self._session if self._session and self._session.is_open else self._log_in()
            reply = session.ask({"do": do, **arguments}, on_piece)
        except BaseException:
            self.kill()  # Otherwise the rest of this answer would be taken for the next order's.
            self.close()
            raise
        if "problem" in reply:
            raise BadInput(reply["problem"])
        return msgspec.convert(reply["answer"], kind)

    def tell(self, do: str, **arguments: object) -> None:
        """Gives an order that has no answer."""
        self.ask(object, do, **arguments)  # type: ignore[arg-type]

    def ask_for_fault(self, do: str, **arguments: object) -> str | None:
        """Gives an order that answers with the reason why it failed, if it did."""
        answer = self.ask(object, do, **arguments)  # type: ignore[arg-type]
        return None if answer is None else str(answer)

    def look(self, lines: int = 3) -> HostState:
        return self.ask(HostState, "look", lines=lines)

    def send(self, path: Path, name: str) -> None:
        """Copies a file into the folder for incoming files."""
        with path.open("rb") as file:
            while chunk := file.read(CHUNK):
                self.tell("receive", name=name, data=b64encode(chunk).decode())

    def kill(self) -> None:
        if session := self._session:
            session.kill()

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.close()

    def _log_in(self) -> AgentSession:
        self.close()
        with _logins:
            self._stop_if_interrupted()
            session = self._session = self._new_session()
            self.processes.append(session.process)
            session.log_in(self._folder)
        return session

    def _stop_if_interrupted(self) -> None:
        if self.is_interrupted:
            raise Unreachable("the command was interrupted.")


class Hosts:
    def __init__(self, hosts: Iterable[Host]) -> None:
        self.by_name: Mapping[str, Host] = {host.name: host for host in hosts}
        self._threads = ThreadPoolExecutor(max(1, len(self.by_name)))

    def __enter__(self) -> Hosts:
        return self

    def __exit__(self, *_: object) -> None:
        with self._threads:
            self._threads.map(Host.close, self.by_name.values())
        # No host needs a jump host any more, so what the sessions started for those can go too.
        for host in self.by_name.values():
            for process in host.processes:
                process.kill()

    def each[Answer](
        self, names: Iterable[str], step: Callable[[Host], Answer], problems: Problems
    ) -> dict[str, Answer]:
        """Takes a step on several hosts at once. Those on which it fails are left out, and added to `problems`."""
        under_way = {name: self.begin(name, step) for name in names}
        try:
            wait(under_way.values())
        except BaseException:
            self.abandon(under_way)
            raise
        answers = {}
        for name, future in under_way.items():
            try:
                answers[name] = future.result()
            except (BadInput, Unreachable) as error:
                problems.add(name, str(error), unreachable=isinstance(error, Unreachable))
        return answers

    def begin[Answer](self, name: str, step: Callable[[Host], Answer]) -> Future[Answer]:
        """Takes a step in the background. The host may be given no other until this one is done or abandoned."""
        return self._threads.submit(step, self.by_name[name])

    def abandon(self, under_way: Mapping[str, Future[Any]]) -> None:
        while unfinished := [self.by_name[name] for name, future in under_way.items() if not future.done()]:
            for host in unfinished:
                host.is_interrupted = True
                host.kill()
            wait(under_way.values(), timeout=0.1)
        for name in under_way:
            self.by_name[name].is_interrupted = False
