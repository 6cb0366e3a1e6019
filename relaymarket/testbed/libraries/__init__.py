"""Chooses the wheels that a host needs, on the controller."""
