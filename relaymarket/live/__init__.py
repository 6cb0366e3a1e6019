"""Follows a running market."""
