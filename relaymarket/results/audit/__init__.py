"""Checks a run offline: its signatures, its arithmetic, its ledger's seals, and its users' receipts."""
