"""Monte Carlo studies: the mean results of several schemes as keys of a scenario vary.

Start at `run`. It reads a `setting` for each combination of values, and `sweep` cuts those into chunks of `trials` and
of searches for the best lie (`lying`). The chunks run on this machine's cores (`workers`) or on a Dask `cluster`, and
each comes back as a `summary` of its `measures`. `figure` draws the rows.
"""
