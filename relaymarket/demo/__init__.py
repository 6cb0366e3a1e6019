"""Runs a scenario as real processes on this machine."""
