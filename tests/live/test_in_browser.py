"""The live page in Chromium. What a control does is read from the rounds that the real processes print."""

import signal

import pytest
from programs import accepted_by, free_address, verdicts

from relaymarket import solve

pytestmark = [pytest.mark.slow, pytest.mark.needs("chromium")]

FAST = "--interval", 0.2, "--deadline", 30
STATIC = "far", "middle", "near"
NOTE_THE_SOCKET = "{ constructor(...given) { super(...given); window.socket = this } }"
NO_NAME_ON_A_NODE = """() => {
    const model = name => Bokeh.documents[0].get_model_by_name(name)
    const {x_scale, y_scale} = Bokeh.index.find_one(model("map")).frame
    const nodes = model("nodes").data, labels = model("labels").data
    const pen = document.createElement("canvas").getContext("2d")
    const height = 0.85 * parseFloat(getComputedStyle(document.documentElement).fontSize)
    pen.font = `${height}px system-ui`
    return labels.text.length == 9 && labels.text.every((text, label) => nodes.size.every((size, node) => {
        const across = x_scale.compute(labels.x[label]) + labels.right[label] - x_scale.compute(nodes.x[node])
        const down = y_scale.compute(labels.y[label]) + labels.down[label] - y_scale.compute(nodes.y[node])
        const beside = Math.max(0, Math.abs(across) - pen.measureText(text).width / 2)
        return Math.hypot(beside, Math.max(0, Math.abs(down) - height / 2)) >= size / 2 - 1
    }))
}"""


def user_of(row, name):
    return next(user for user in row["users"] if user["name"] == name)


def area_of(visitor, panel):
    box = visitor.page.locator(f"#{panel}-panel .plot").bounding_box()
    return box["width"] * box["height"]


@pytest.mark.long
def test_a_visitor_plays_and_the_run_passes_its_audit(live, visit, cli):
    demo = live("demo", *FAST, "--out", "run")
    visitor = visit(demo)
    visitor.pauses()

    visitor.drags(visitor.point("map", -15, 3), visitor.point("map", -4, 3))
    row = visitor.steps()
    # It sends with power 10, and gains fall with the square of the distance, which is now 5.
    assert user_of(row, "far")["a"] == pytest.approx(10 / 25, rel=0.03)
    widths = visitor.data("links")["width"][::2]
    grants = [user["grant"] for user in row["users"]]
    assert widths[0] / widths[2] == pytest.approx(grants[0] / grants[2])

    visitor.drags(visitor.point("map", 0, 0), visitor.point("map", -6, 0))
    assert user_of(visitor.steps(), "middle")["a"] == pytest.approx(10 / 16, rel=0.05)

    visitor.slides("budget", by=-40)
    visitor.page.mouse.click(*visitor.point("revenue", 0.001, 0.01))
    visitor.chooses("Scheme", "nash")
    visitor.clicks("Add a user")
    row = visitor.steps()
    assert row["budget"] < 20 and row["price"] == pytest.approx(0.001, rel=0.1) and row["scheme"] == "nash"
    assert accepted_by(*STATIC, "guest-1")(row)
    a, b, grants = ([user[key] for user in row["users"]] for key in ("a", "b", "grant"))
    assert grants == pytest.approx(solve(a, b, row["budget"], row["price"], "nash").grants)

    visitor.clicks("Kill user")
    visitor.sees("killed", within="#users")
    visitor.clicks("Kill the relay")
    visitor.sees("The relay is down", within="#story")
    after = visitor.steps()
    assert accepted_by("middle", "near", "guest-1")(after)
    assert [after[key] for key in ("budget", "price", "scheme")] == [row[key] for key in ("budget", "price", "scheme")]
    visitor.clicks("Restart user")
    assert accepted_by(*STATIC, "guest-1")(visitor.steps())

    demo.send_signal(signal.SIGINT)
    assert demo.status() == 130
    visitor.sees("The market was stopped.", within="#ended")
    assert visitor.page.locator("#ended").is_visible() and not visitor.page.locator("#lost").is_visible()
    assert [row["round"] for row in demo.rows] == list(range(1, len(demo.rows) + 1))
    assert "passed" in cli("audit", "run").stdout


@pytest.mark.long
def test_the_page_says_who_catches_a_cheat(live, visit):
    visitor = visit(live("demo", *FAST, "--processes", 1))
    visitor.pauses()
    owed = user_of(visitor.steps(), "near")["grant"]
    visitor.chooses("Make the relay cheat", "short-grant")
    assert verdicts(visitor.steps())["near"] == "rejected"
    visitor.sees(f"It was owed {owed:.3g} units of power, and {0.8 * owed:.3g} came.", within="#users")
    for _ in range(5):
        visitor.steps()
    visitor.sees("suspended", within="#users")

    for cheat in "wrong-price", "phantom-user", "split-view":
        visitor.chooses("Make the relay cheat", cheat)
        assert {user["verdict"] for user in visitor.steps()["users"]} == {"accepted"}
        visitor.sees(f"The relay plays {cheat}, and no user objects.", within="#story")
        visitor.sees("The audit catches it", within="#story")
    visitor.chooses("Make the relay cheat", "false-verdict")
    visitor.steps()
    visitor.sees("the relay recorded that it accepted", within="#users")
    visitor.chooses("Make the relay cheat", "no")
    assert accepted_by(*STATIC)(visitor.steps())


@pytest.mark.long
def test_a_drag_moves_the_air_and_a_weak_signal_is_noticed(live, visit, tmp_path):
    scenario = "[relay]\npower_db = 20\nposition = [0, 0]\n[radio]\n[[users]]\n"
    scenario += 'name = "ada"\npower_db = 23\nposition = [-10, 0]\ndestination = [5, 0]\n'
    (tmp_path / "radio.toml").write_text(scenario)
    visitor = visit(live("demo", "radio.toml", *FAST))
    visitor.pauses()
    visitor.drags(visitor.point("map", -10, 0), visitor.point("map", -5, 0))
    visitor.clicks("Add a user")
    row = visitor.steps()
    ada = user_of(row, "ada")
    assert ada["a"] == pytest.approx(200 / 25, rel=0.1) and ada["delivery"] != "short"
    assert user_of(row, "guest-1")["delivered_snr"] > 0
    areas = {name: area_of(visitor, name) for name in ("delivered", "constellation", "revenue", "bargain")}
    assert min(areas["delivered"], areas["constellation"]) > max(areas["revenue"], areas["bargain"])
    assert len(visitor.data("symbols")["x"]) > 100 and len(visitor.data("deliveries")["x"]) == 2

    visitor.chooses("Make the relay cheat", "short-transmit")
    assert any(user["delivery"] == "short" for _ in range(12) for user in visitor.steps()["users"])
    visitor.sees("It paid for an SNR of", within="#users")


@pytest.mark.long
def test_watch_shows_users_as_text_and_has_no_controls(live, visit, nodes):
    name = '<img src=x onerror="throw 1">$$x^2$$'
    feed = free_address()
    relay = nodes.relay("--feed", feed, "--feed-users", interval=0.2)
    nodes.user(relay.address, name)
    visitor = visit(live("watch", feed))
    visitor.sees("accepted", within="#users")
    assert visitor.page.locator("tbody th").get_attribute("title") == name
    assert visitor.page.locator("img, button, select").count() == 0
    relay.kill()
    visitor.sees("The relay is down", within="#story")


@pytest.mark.long
def test_a_feed_tells_nothing_of_users_unless_asked(live, visit, nodes):
    feed = free_address()
    nodes.user(nodes.relay("--feed", feed, interval=0.2).address, "secretive")
    visitor = visit(live("watch", feed))
    visitor.sees("--feed-users", within="#users")
    assert "secretive" not in visitor.page.content()


@pytest.mark.long
def test_a_hundred_users_fit_a_phone_and_a_frozen_browser_delays_no_round(live, visit):
    demo = live("demo", "--users", 100, "--processes", 1, *FAST)
    visitor = visit(demo, width=390, height=844, is_mobile=True, has_touch=True)
    assert visitor.page.locator("#users tbody").count() == 100
    debugger = visitor.page.context.new_cdp_session(visitor.page)
    debugger.send("Debugger.enable")
    debugger.send("Debugger.pause")
    later = demo.row(since=len(demo.rows) + 15)
    debugger.send("Debugger.disable")
    visitor.sees_round(later["round"])


def test_a_negotiated_round_is_drawn_by_step(live, visit):
    visitor = visit(live("demo", "negotiation", *FAST))
    visitor.pauses()
    steps = visitor.steps()["steps"]
    drawn = visitor.data("steps")
    for column in "price", "k", "demand":
        assert drawn[column] == [step[column] for step in steps]
    assert visitor.page.locator("#steps-panel").is_visible()
    assert not visitor.page.locator("#bargain-panel").is_visible()


@pytest.mark.long
def test_a_slow_drag_after_a_click_moves_only_the_node_that_is_held(live, visit):
    visitor = visit(live("demo", *FAST))
    visitor.pauses()
    before = visitor.steps()
    mouse, start, end = visitor.page.mouse, visitor.point("map", -15, 3), visitor.point("map", -4, 3)
    mouse.click(*visitor.point("map", 0, 0))
    mouse.move(*start)
    mouse.down()
    visitor.page.wait_for_timeout(600)  # Bokeh takes a hold of 300 ms for a press.
    mouse.move(*end, steps=6)
    mouse.up()
    row = visitor.steps()
    assert user_of(row, "far")["a"] == pytest.approx(10 / 25, rel=0.03)
    assert user_of(row, "middle")["a"] == user_of(before, "middle")["a"]

    # A user that was dropped on the relay comes off it again, and the relay stays.
    visitor.drags(end, visitor.point("map", 0, 0))
    visitor.steps()
    visitor.drags(visitor.point("map", 0, 0), visitor.point("map", -4, 3))
    mouse.click(*visitor.point("revenue", -0.0001, 0.01))
    after = visitor.steps()
    assert user_of(after, "far")["a"] == pytest.approx(10 / 25, rel=0.05)
    assert user_of(after, "middle")["a"] == user_of(before, "middle")["a"]
    assert after["price"] == pytest.approx(row["price"], rel=0.1), "a click beside the chart set the price"


@pytest.mark.long
def test_every_drag_counts_while_rounds_run_and_a_lost_connection_comes_back(live, visit):
    demo = live("demo", "relays", "--processes", 1, *FAST)
    visitor = visit(demo, before="const Real = WebSocket; WebSocket = class extends Real " + NOTE_THE_SOCKET)
    home = x, y = [visitor.data("nodes")[axis][-1] for axis in "xy"]
    for goal in [(x - 2, y), home] * 3:
        visitor.drags(visitor.point("map", x, y), visitor.point("map", *goal))
        visitor.sees_round(int(visitor.page.locator("#round").inner_text()) + 4)
        x, y = (visitor.data("nodes")[axis][-1] for axis in "xy")
        assert (x, y) == pytest.approx(goal, abs=0.3)

    with visitor.page.expect_navigation():
        visitor.page.evaluate("socket.close()")
    visitor.sees_round(demo.row(since=len(demo.rows))["round"])
    assert not visitor.page.locator("#lost").is_visible()


@pytest.mark.long
def test_a_finger_drags_on_a_phone_and_only_a_crash_reads_as_one(live, visit):
    demo = live("demo", "--processes", 1, *FAST)
    visitor = visit(demo, width=390, height=844, is_mobile=True, has_touch=True)
    visitor.pauses()
    (x, y), (goal, _) = visitor.point("map", -15, 3), visitor.point("map", -4, 3)
    finger = visitor.page.context.new_cdp_session(visitor.page)
    finger.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [{"x": x, "y": y}]})
    visitor.page.wait_for_timeout(600)  # Bokeh takes a hold of 300 ms for a press.
    for step in (x + goal) / 2, goal:
        finger.send("Input.dispatchTouchEvent", {"type": "touchMove", "touchPoints": [{"x": step, "y": y}]})
    finger.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    assert user_of(visitor.steps(), "far")["a"] == pytest.approx(10 / 25, rel=0.1)

    demo.kill()
    visitor.page.locator("#lost").wait_for()
    assert not visitor.page.locator("#ended").is_visible()


@pytest.mark.long
def test_names_keep_off_the_circles_and_captions_follow_the_scheme(live, visit):
    demo = live("demo", "--users", 8, "--price", 0.2, "--processes", 1, *FAST)
    for width, height in (390, 844), (1600, 900):
        visitor = visit(demo, width=width, height=height)
        visitor.page.wait_for_function(NO_NAME_ON_A_NODE)
    visitor.sees("each buyer's share", within="#totals")
    visitor.chooses("Scheme", "even")
    visitor.sees("the smallest share", within="#totals")
    visitor.chooses("Scheme", "vcg")
    visitor.sees("Click to fix the reserve", within="#revenue-panel")
    assert visitor.page.get_by_role("option", name="reserve at 0.2").count() == 1
