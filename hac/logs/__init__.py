"""A machine's log, as a run writes it and as the monitor and calibration read it.

A table becomes `rows` of signals, the `intake` checks and holds them, and a filter takes them as `steps`.
"""
