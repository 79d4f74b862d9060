"""A plant and its controller near a point of rest, for design with python-control.

`rest` finds the point, `linearisation` gives the linear model there, and `margins` follows them over a life.
"""
