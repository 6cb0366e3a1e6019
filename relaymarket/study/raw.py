"""`--raw`: a line of CSV for each trial and user. Workers write the text, since that takes longer than solving."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from protocol.errors import BadInput
from relay_game import Equilibrium
from relay_game.market import Floats
from relaymarket.cli.output import csv_line
from relaymarket.output_files import Kind, check_own_kind, writing_to
from relaymarket.results.local_market import order_of_names
from relaymarket.results.solved_rounds import COLUMNS, RELAY_COLUMNS
from relaymarket.scenario import Channels
from relaymarket.study.one_by_one import Trials
from relaymarket.study.setting import Setting

RAW = Kind("a study's trials", rb"value,(vary\..*,)?(episode,)?round,scheme,budget,")
BLOCK = 2000  # This many lines are held as Python objects at once.


def raw_columns(settings: Sequence[Setting], has_episodes: bool) -> tuple[str, ...]:
    keys = [f"vary.{key}" for key in settings[0].point] if len(settings[0].point) > 1 else []
    of_relays = RELAY_COLUMNS if any(setting.relays for setting in settings) else ()
    return "value", *keys, *(["episode"] if has_episodes else []), *COLUMNS, *of_relays


def raw_writer(path: Path | None, columns: Sequence[str]) -> Callable[[str], None]:
    """A function that adds lines to the file. An earlier study's file stays until the first of them are there."""
    if path and not path.parent.is_dir():
        raise BadInput(f"--raw {path}: name a file in a folder that exists.")
    if path:
        check_own_kind(path, RAW, "--raw")
    is_begun = False

    def write(lines: str) -> None:
        nonlocal is_begun
        if path:
            with writing_to(path), path.open("a" if is_begun else "w", encoding="utf-8", newline="") as file:
                file.write("" if is_begun else csv_line(columns) + "\n")
                file.write(lines)
            is_begun = True

    return write


def raw_lines(
    columns: Sequence[str], setting: Setting, true: Channels, trials: Trials, rates: Floats, labels: dict[str, Any]
) -> str:
    """`labels` has the scheme, the episode, and the first trial's number as `round`."""
    cells = _cells(setting, true, trials, rates)
    shape = cells["grant"].shape
    cells["round"] = labels["round"] + np.arange(shape[0])[:, None, None]
    texts = {"value": setting.value, "scheme": labels["scheme"], "episode": labels["episode"]}
    texts |= {f"vary.{key}": value for key, value in setting.point.items()}
    cells |= {name: np.array(csv_line([text]), dtype=object) for name, text in texts.items()}
    arrays = [np.broadcast_to(cells[name], shape) for name in columns]

    blocks, size = [], max(BLOCK // (shape[1] * shape[2]), 1)
    for start in range(0, shape[0], size):
        parts = [_as_texts(array[start : start + size]) for array in arrays]
        blocks.append("\n".join(map(",".join, zip(*parts, strict=True))) + "\n")
    return "".join(blocks)


def _cells(setting: Setting, true: Channels, trials: Trials, rates: Floats) -> dict[str, Any]:
    """Arrays that broadcast to trials × relays × users. Texts are ready for the file."""
    scenario, outcome = setting.scenario, trials.outcome
    order = order_of_names(scenario.names)
    shape = len(true.d), len(setting.each_relay), len(order)
    model = setting.model.of_users(order)
    snrs = outcome.snrs(*true) if isinstance(outcome, Equilibrium) else model.snr(*true, outcome.grants)
    worth = np.take(scenario.weights, order) * model.worth(snrs)

    of_users = {"a": trials.told_a, "b": trials.told_b, "true_a": true.a, "true_b": true.b}
    of_users |= {"ideal": outcome.ideal, "grant": outcome.grants, "payment": outcome.payments}
    cells: dict[str, Any] = {name: values.reshape(shape) for name, values in of_users.items()}
    for name in "price", "clearing_price", "k", "sold", "revenue":
        cells[name] = getattr(outcome, name).reshape(*shape[:2], 1)
    return cells | {
        "budget": np.array([[market.budget] for market in scenario.markets]),
        "profit": cells["revenue"] - np.array([[relay.model.cost] for relay in setting.each_relay]) * cells["sold"],
        "name": np.array([csv_line([name]) for name in sorted(scenario.names)], dtype=object),
        "utility": worth[:, None] - cells["payment"],
        "rate": rates.T[:, None],
        "relay": np.array([[csv_line([name])] for name in scenario.relays] or [[""]], dtype=object),
        "settled": np.where(np.reshape(getattr(outcome, "settled", True), (-1, 1, 1)), "True", "False"),
    }


def _as_texts(array: Any) -> list[str]:
    """msgspec writes floats many times faster than `csv` does."""
    values: list[Any] = array.ravel().tolist()
    return msgspec.json.encode(values)[1:-1].decode().split(",") if array.dtype.kind in "fi" else values
