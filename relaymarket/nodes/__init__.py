"""Starts a relay or a user, from the command line or from Python. It imports nothing by itself."""
