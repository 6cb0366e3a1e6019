"""Random exchanges with a relay. The kit plays its users."""
