"""Testing a user's scenario against its own simulated lives.

`run` has the lives lived with a `probe`. The tests `step`, `spread`, `quantiles` and `risk` each give a finding.
"""
