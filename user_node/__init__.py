"""A user: reports its channel and checks its grant. Internal; use `relaymarket.run_user`."""
