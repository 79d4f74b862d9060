"""A scenario's estimator, predictor and planner on a real machine's log.

The `monitor` gives rows to a `tracker`, whose `follower` keeps an advisor in step. The `state` file holds all that.
"""
