"""The health-aware layer, which a simulated life and a real machine's monitor share.

The `Advisor` runs the estimator, the predictor and the planner on their timetable, from signals alone.
"""
