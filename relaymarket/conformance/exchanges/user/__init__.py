"""Random exchanges with a user. The kit plays its relay."""
