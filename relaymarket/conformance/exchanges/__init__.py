"""Random exchanges: long mixtures of events, drawn from a seed and judged by a model of the specification.

A case tries one rule once. An exchange looks for the faults that show the second time, in combination, in a large book
or after many rounds. Each role has the same four parts:

    model.py     what the specification lets the node send, given all that it has been sent
    player.py    the kit's side of the exchange, which holds every message against the model
    steps/       the things that can happen
    recipes.py   how each exchange mixes them
"""
