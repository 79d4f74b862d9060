"""Planners, which change the reference to control life."""
