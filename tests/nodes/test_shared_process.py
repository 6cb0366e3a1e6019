"""Sessions that share a process: none waits for another's radio, or for another's relay."""

import selectors
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Barrier, Event
from time import monotonic

import msgpack
import pytest
import zmq

from protocol.errors import Unreachable
from protocol.transport.address import to_connect
from protocol.transport.dialer import Dialer
from user_node.account import Account
from user_node.bookkeeper import Bookkeeper
from user_node.channel import Channel
from user_node.driver import Driver
from user_node.host import UserHost
from user_node.radio import Delivery
from user_node.receipts import SettleReceipt, read_receipts
from user_node.session import Session, serve
from user_node.user import SPECIFIED, User

CHANNEL = Channel(4, 1)
LONG = 20  # seconds, which only a failing test waits


class HeldRadio:
    """Sounding and delivering each last until their function returns."""

    def __init__(self, sounding=lambda: None, delivering=lambda: None):
        self.sounding, self.delivering = sounding, delivering

    def sound(self, stamp, budget, seconds):
        self.sounding()
        return CHANNEL

    def deliver(self, stamp, channel, transmit, seconds):
        self.delivering()
        return Delivery("met", promised_snr=1.0)


def run(nodes, radios, rounds=1):
    """Gives each user's settlements, as round, verdict and delivery, from its receipts."""
    relay = nodes.relay("--users", len(radios), "--rounds", rounds, "--deadline", LONG)
    with UserHost(relay.address, LONG, None) as host:
        for name, radio in radios.items():
            host.add(name, None, nodes.folder / f"{name}.jsonl", radio=radio)
        assert host.serve() == 0
    return {
        name: [
            (receipt.round, receipt.verdict, receipt.delivery.delivery)
            for receipt in read_receipts(nodes.folder / f"{name}.jsonl")
            if isinstance(receipt, SettleReceipt)
        ]
        for name in radios
    }


@pytest.fixture
def await_sending(monkeypatch):
    """Gives a function that returns once a user has sent a message of that type."""
    sent = {"ping": Event(), "bye": Event()}
    send = Dialer.send

    def note(dialer, frame):
        send(dialer, frame)
        sent.get(msgpack.unpackb(frame)["type"], Event()).set()

    def wait(type):
        assert sent[type].wait(LONG), f"no {type} was sent"

    monkeypatch.setattr(Dialer, "send", note)
    return wait


def test_the_table_of_phases_is_the_specifications():
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
    table = page.partition("| State | Event | The user | Next |")[2].partition("\n\n")[0]
    rows = [[cell.strip() for cell in line.split("|")] for line in table.splitlines()[2:]]
    ours = [(phase.value, after.value) for (phase, _), (_, after) in SPECIFIED.items()]
    assert ours == [(state, after or "done") for _, state, _, _, after, _ in rows]


def test_radios_work_at_the_same_time(nodes):
    all_at_work = Barrier(3, timeout=LONG).wait
    radios = {name: HeldRadio(all_at_work, all_at_work) for name in ("ada", "ben", "cleo")}
    assert run(nodes, radios, rounds=2) == {name: [(1, "accepted", "met"), (2, "accepted", "met")] for name in radios}


def test_a_user_pings_while_its_radio_works(nodes, await_sending):
    assert run(nodes, {"ada": HeldRadio(sounding=lambda: await_sending("ping"))}) == {"ada": [(1, "accepted", "met")]}


def test_a_payload_that_outlasts_the_run_is_still_recorded(nodes, await_sending):
    assert run(nodes, {"ada": HeldRadio(delivering=lambda: await_sending("bye"))}) == {"ada": [(1, "accepted", "met")]}


def test_a_radios_error_ends_the_user(nodes):
    def refuse():
        raise Unreachable("the air refuses us")

    with pytest.raises(Unreachable, match="the air refuses us"):
        run(nodes, {"ada": HeldRadio(sounding=refuse)})


def test_a_relay_that_never_pauses_does_not_crowd_out_another(nodes):
    relays = {"endless": nodes.relay(interval=0), "short": nodes.relay("--rounds", 5)}
    settled = {name: [] for name in relays}
    stop = Event()

    def note(name, settlement):
        settled[name].append(settlement.verdict)
        if len(settled["short"]) == 5 and settled["endless"]:
            stop.set()

    with zmq.Context() as context, selectors.DefaultSelector() as selector, ExitStack() as stack:

        def open_session(name):
            user = User(Account("ada"), monotonic(), LONG)
            bookkeeper = Bookkeeper(None, lambda settlement: note(name, settlement))
            dialer = Dialer(context, zmq.DEALER, to_connect(relays[name].address), None)
            session = Session(
                dialer, selector, None, lambda link: Driver(user, link, lambda _: CHANNEL, None, bookkeeper)
            )
            return stack.enter_context(closing(session))

        serve([open_session(name) for name in relays], selector, stop)
    assert settled["short"] == ["accepted"] * 5
    assert set(settled["endless"]) == {"accepted"}
