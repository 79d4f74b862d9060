"""Fitting degradation laws to the readings of several units, with no model of the plant.

`run` reads a `fleet`, and `selection` picks a law for it: a `plain` one of the `laws`, or one that `learning` takes
from the fleet's `paths`. The `fitted` law predicts `remaining_life`, or serves as a `plant`.
"""
