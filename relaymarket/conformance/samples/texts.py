"""Texts that differ, and that a node takes for the same if it cuts, folds, normalises or parses them."""

from random import Random

WIDE = "𐐀"  # four bytes in UTF-8, and two units in UTF-16

TWINS = [
    ("x" * 127 + "a", "x" * 127 + "b"),
    ("caf\u00e9", "cafe\u0301"),
    (WIDE * 128, WIDE * 127),
    ("Straße", "STRASSE"),
    ("kim", "kim "),
    ("Ben", "ben"),
    ("\ufb01n", "fin"),
    ("007", "7"),
    ("\uff5e", WIDE),  # these sort the other way round in UTF-16
    ("Zoë-用户-🛰", "Zo?-??-?"),
    ("__proto__", "constructor"),
    ("../x'\"$y %s", "..\\x'\"$y %s"),
]


def hard_names(random: Random, count: int) -> list[str]:
    """Twins come side by side, first those that are most often confused. Plain names follow, in no order."""
    pairs = random.sample(TWINS[:3], 3) + random.sample(TWINS[3:], len(TWINS) - 3)
    plain = [f"user-{number * 37 % 1009}" for number in range(1, count + 1)]
    return [*(name for pair in pairs for name in random.sample(pair, 2)), *plain][:count]


def draw_reason(random: Random) -> str:
    return random.choice(["sent by the conformance kit", "", "%s {0} \n\x00", "é" * 1000, WIDE * 1000])


def among_unknown_extensions(random: Random, known: list[str]) -> list[str]:
    """Up to the 16 names that a list may have, of which the others only look like extensions."""
    unknown = ["Open-Book", "open-book ", "open-book\x00", "open_book", "open", "negotiation-2", "radios", "RULES", ""]
    unknown += [WIDE * 31 + letter for letter in "abcdefg"]
    return unknown[: random.choice([0, 0, 16 - len(known)])] + random.sample(known, len(known))
