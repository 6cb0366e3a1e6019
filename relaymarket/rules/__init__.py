"""Loads and calls a researcher's own code. It imports nothing by itself."""
