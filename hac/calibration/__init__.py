"""Fitting a model's parameters and noise levels to logs, by a filter's innovations.

`run` maximises the likelihood of the `innovations` by `fisher` scoring. `tuning` chooses Q on simulated lives.
"""
