"""Rare-event sampling: weighted futures that crowd where the plant fails, for any plant and any method.

`splitting` grows them, guided by `nearness`, and `staged` runs them again under other references. `tails` gives
a particle cloud the tails that it lacks.
"""
