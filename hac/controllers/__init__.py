"""Controllers, which make the plant follow a reference.

A `Controller` (see `base`) is settings. It gives a `Law` in symbols, which the loop and the predictor compile.
"""
