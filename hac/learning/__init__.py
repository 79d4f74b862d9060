"""A scenario as an environment for reinforcement learning.

`run` has the function that users call, and `episodes` the environment, which needs Gymnasium. What an agent is shown is
in `advice.acting`, and what its actions mean in `planners.agent`, since a trained one is a planner.
"""
