"""Filters that estimate hidden wear, and what watches over them.

An `Estimator` (see `base`) is settings, and starts a `Filter`. The `observer` screens and supervises any filter.
"""
