"""Monte Carlo studies: the mean results of several schemes as one key of a scenario varies.

Start at `run`. It reads a `setting` for each value, and `sweep` cuts those into chunks of `trials` and of searches for
the best lie (`lying`). The chunks run on this machine's cores (`workers`) or on a Dask `cluster`.
"""
