"""The averaged predictor, for plants with fast dynamics and slow wear.

`reduction` writes the slow states' rates as sums of (a slow factor) × (a fast term). `bursts` runs the real
loop with the slow states held still, for each term's mean and spread and for the rate at which fast states
cross a limit. A `table` keeps those over all that they depend on, and `jumps` moves the slow states through it.
This is the heterogeneous multiscale method (E and Engquist 2003), with its bursts tabulated.
"""
