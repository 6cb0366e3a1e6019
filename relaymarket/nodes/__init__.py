"""Starts a relay or a user, from the command line or from Python."""
