"""Monte Carlo studies: the three schemes' mean results as one key of a scenario varies."""
