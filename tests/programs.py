"""Starts our programs as real processes, and reads what they print."""

import json
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RELAYMARKET = [sys.executable, "-m", "relaymarket"]


def rows(text):
    return [json.loads(line) for line in text.splitlines()]
