"""What a machine is asked to do over time.

A `Mission` (see `base`) is settings. It gives a `Schedule`: one course for a life, or many for a prediction.
"""
