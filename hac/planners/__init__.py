"""Planners, which change the reference to control life.

A `Planner` (see `base`) turns a `Situation` into a `Plan`. The `budget` keeps the account of risk for all of them.
"""
