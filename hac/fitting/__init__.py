"""Fitting degradation laws to the readings of several units, with no model of the plant.

`run` fits one of the `laws`. The `fitted` law predicts `remaining_life`, or serves as a `plant`.
"""
