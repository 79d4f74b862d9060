"""One life in closed loop.

A `life` joins an advisor to the `rig`, which runs the true plant in the compiled `loop`. `step_audit` checks dt.
"""
