import re
import socket
from http.client import HTTPConnection
from urllib.parse import urljoin, urlsplit

import numpy as np
import pytest
from msgspec.structs import replace
from programs import rows

from relaymarket.demo.market import DemoMarket
from relaymarket.demo.options import Options
from relaymarket.results.live.board import RELAY, ROUNDS_KEPT, Board, Marker
from relaymarket.results.live.network import EditedScenario
from relaymarket.results.live.page import render_texts
from relaymarket.results.live.player import Player
from relaymarket.results.live.server import PageServer
from relaymarket.results.pages import sentences
from relaymarket.results.rows import RoundRow, UserRow
from relaymarket.scenario import changed, load

ADA = UserRow("ada", a=4, b=1, ideal=4, grant=1, payment=0.25)
ROW = RoundRow(round=1, budget=4, price=0.25, clearing_price=0.5, k=5 / 6, sold=0, revenue=0)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "example.org"}, 403),
        ({"Origin": "http://example.org"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_other_origins_are_refused(headers, status, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "*")
    monkeypatch.setenv("BOKEH_RESOURCES", "cdn")
    with PageServer(port=0) as server:
        server.start(lambda document: None)
        address = urlsplit(server.address)
        assert address.hostname == "127.0.0.1"
        for path in ["/"] if status == 200 else ["/", "/ws"]:
            connection = HTTPConnection(address.netloc, timeout=60)
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            assert response.status == status
            assert b"cdn.bokeh.org" not in response.read()
            connection.close()


@pytest.mark.slow
def test_a_taken_port_is_refused_before_a_folder_is_made(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "another --port" in cli("demo", "--live", "--port", port, "--out", "run", status=2).stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.long
def test_left_alone_a_live_demo_runs_the_scenario(cli):
    flags = "stale-price", "--rounds", 4, "--json"
    played = rows(
        cli("demo", *flags, "--live", "--port", 0, "--interval", 0, "--processes", 1, "--deadline", 60).stdout
    )
    for row, solved in zip(played, rows(cli("solve", *flags).stdout), strict=True):
        for key in "grant", "rate":
            assert [user[key] for user in row["users"]] == pytest.approx([user[key] for user in solved["users"]])


def test_a_page_cannot_name_code_to_run(tmp_path):
    (tmp_path / "rule.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nmine = min")
    board = Board()
    player = Player(DemoMarket(load("static"), Options(live=True)), board, show=print)
    for request in player.set_price, player.set_scheme, player.set_cheat:
        request(f"{tmp_path}/rule.py:mine")
    player.take_requests()
    assert "when the demo starts" in board.view.notice
    assert board.view.choices == player.first_choices and not (tmp_path / "ran").exists()


def test_a_moved_network_is_the_scenario_with_those_positions():
    network = EditedScenario(load("static"))
    network.move(Marker("user", "far"), (-7, 7))
    network.move(Marker("user", "far"), (-2, 1))
    network.move(RELAY, (1, 1))
    network.move(RELAY, (float("nan"), 0))
    moved = changed(load("static"), {"users.far.position": [-2, 1], "relay.position": [1, 1]})
    assert np.allclose(network.channels_in(5)[0], next(moved.channels()), rtol=1e-12, atol=0)
    for _ in range(10):
        network.add_guest()
    assert len(set(network.points.values())) == 1 + 2 * 13


def test_the_board_keeps_only_the_last_rounds():
    board = Board()
    for number in range(1, 500):
        board.post_round(replace(ROW, round=number))
    assert [past.round for past in board.view.history] == list(range(500 - ROUNDS_KEPT, 500))
    board.post_round(ROW)
    assert len(board.view.history) == 1


def test_a_rejection_says_what_was_owed_and_what_came():
    # The surplus of a power of 2 is 4/3 - 1/2 = 5/6 of the ideal surplus, which is 1.
    short = replace(ADA, verdict="rejected", rule="surplus")
    assert sentences.complaint(short, ROW) == "It was owed 2 units of power, and 1 came."
    dear = replace(ADA, verdict="rejected", rule="payment", payment=0.250001)
    assert sentences.complaint(dear, ROW) == "It owed 0.25 for its power, and was billed 0.250001."


def test_names_and_reasons_stay_text():
    markup = '"><b x>'
    board = Board()
    user = replace(ADA, name=markup, verdict="rejected", rule=markup, reason=markup)
    board.post_round(replace(ROW, users=[user]), names=(markup,), notice=markup)
    html = "".join(render_texts(board.view).values())
    assert "<b x>" not in html and html.count("&lt;b x&gt;") >= 6


def test_the_page_names_its_scripts_from_wherever_a_proxy_puts_it():
    with PageServer(port=0) as server:
        server.start(lambda document: None)
        connection = HTTPConnection(urlsplit(server.address).netloc, timeout=60)
        connection.request("GET", "/")
        scripts = re.findall(r'src="([^"]+)"', connection.getresponse().read().decode())
        connection.close()
    assert scripts and all(urljoin("/proxy/5006/", script).startswith("/proxy/5006/static/") for script in scripts)
