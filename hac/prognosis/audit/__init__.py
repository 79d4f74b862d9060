"""Measuring a shortcut against the simulator.

Where whole lives can be run at every sample, `lives` compares their distribution with the shortcut's. Where
they cannot, `spots` runs exact bursts from `points` along the predicted paths, and works out what the
differences do to the life. A `Trial` takes whichever is affordable, and gives a `Finding`.
"""
