"""Bond graphs, and the equations and redundancy relations that follow from them.

A user builds a `graph`. Its `causality` gives the `derivation` of a plant, and the `relations` for diagnosis.
"""
