"""Declaring a plant, and tracing it into equations.

Users `declare` a `Model`. `trace` runs it on symbols to get its `equations`, and a `system` adds their values.
"""
