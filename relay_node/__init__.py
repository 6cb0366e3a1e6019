"""The relay: prices its power, shares it, and keeps the ledger. Internal; use `relaymarket.run_relay`."""
