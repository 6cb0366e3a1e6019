"""The words and units on a study's axes and in its legends."""

from pathlib import PurePath
from typing import Any

from protocol.rule_names import names_rule, rule_name
from relaymarket.study.setting import Setting

AXIS_NAMES = {
    "price": "Price (SNR per unit of power)",
    "sold": "Power sold (× noise power)",
    "revenue": "Revenue (SNR)",
    "profit": "Profit (SNR)",
    "surplus": "Users' surplus (SNR)",
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "rate_spread": "Rate spread, (max − min)/max",
    "jain": "Jain's index of the rates",
    "k": "k, the least share of ideal surplus",
    "steps": "Steps of negotiation",
    "outage": "Outage probability",
    "lying_gain": "Gain from the best lie",
    "rejected": "Rejected grants in a round",
}

# A key that is not here is said as it is spelt. {power} and {length} stand for the scenario's units.
KEY_WORDS = {
    "users": "number of users",
    "relays": "number of relays",
    "rounds": "number of rounds",
    "buy_from": "choice of relays",
    "noise_dbm": "noise floor (dBm)",
    "round_s": "length of a round (s)",
    "carrier_hz": "carrier frequency (Hz)",
    "path_loss_exponent": "path-loss exponent",
    "fading.k_factor": "Rician K-factor",
    "fading.k_factor_db": "Rician K-factor (dB)",
    "fading.m": "Nakagami m",
    "fading.shadowing_db": "shadowing σ (dB)",
    "radio.pilots": "number of pilots",
    "relay.price": "price",
    "relay.cost": "cost of a unit of power",
    "relay.negotiate": "negotiation",
    "relay.reprice_every": "rounds between prices",
}
LAST_WORDS = {
    "power": "power ({power})",
    "gain_direct": "direct gain",
    "gain_direct_db": "direct gain (dB)",
    "a": "SNR at the relay, a",
    "b": "SNR per unit of power, b",
    "d": "direct SNR, d",
    **{axis: f"{axis} coordinate{{length}}" for axis in "xyz"},
}
UNITS = {"db": "dB", "dbm": "dBm", "s": "s", "hz": "Hz"}


def measure_name(measure: str, setting: Setting, is_difference: bool = False) -> str:
    name = AXIS_NAMES.get(measure) or _capital(measure.replace("_", " "))
    if setting.scenario.in_milliwatts:
        name = name.replace("unit of power", "mW").replace("× noise power", "mW")
    if "utility" in setting.point:
        name = name.replace("(SNR", "(utility")
    elif setting.model.utility != "snr":
        name = name.replace("(SNR", "(bit/s/Hz" if setting.model.utility == "rate" else "(utility")
    return f"Δ {name}" if is_difference else name


def key_name(key: str, setting: Setting) -> str:
    """For an axis: relay.power_db is "Relay power (dB)", and users.ada.weight is "ada's weight"."""
    words = _key_words(key, setting)
    return words if key.startswith(("users.", "relays.")) else _capital(words)


def _key_words(key: str, setting: Setting) -> str:
    table, *middle, last = key.split(".") if "." in key else ("", key)
    words = KEY_WORDS.get(key) or LAST_WORDS.get(last) or _spelt_out(last)
    scenario = setting.scenario
    words = words.replace("{power}", "mW" if scenario.in_milliwatts else "× noise power")
    words = words.replace("{length}", " (m)" if scenario.in_metres and "velocity" not in key else "")
    if key in KEY_WORDS:
        return words
    middle = [part.replace("_", " ") for part in middle if part != "position"]
    if table in ("users", "relays"):
        return " ".join([f"{key.split('.')[1]}'s", *middle[1:], words])
    return " ".join(["users'" if table == "defaults" else table, *middle, words]).strip()


def value_name(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(value_name, value))})"
    return rule_name(str(value)) if names_rule(str(value)) else PurePath(str(value)).name or str(value)


def point_name(point: dict[str, Any], setting: Setting) -> str:
    """For a legend: "relay power: 20 dB". A rule's name speaks for itself."""
    parts = []
    for key, value in point.items():
        words, _, unit = _key_words(key, setting).partition(" (")
        if names_rule(str(value)):
            owner = f"{words} " if key.startswith(("users.", "relays.")) else ""
            parts.append(owner + str(value).rpartition(":")[2])
        else:
            parts.append(f"{words}: {value_name(value)} {unit.removesuffix(')')}".strip())
    return ", ".join(parts)


def _spelt_out(key: str) -> str:
    stem, _, suffix = key.rpartition("_")
    return (f"{stem} ({UNITS[suffix]})" if stem and suffix in UNITS else key).replace("_", " ")


def _capital(words: str) -> str:
    return words[:1].upper() + words[1:]
