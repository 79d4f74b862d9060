"""A scenario's estimator, predictor and planner on a real machine's log, and calibration from such logs."""
