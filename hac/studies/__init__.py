"""Many lives over a grid of settings, on local processes or a Dask cluster.

`run` hands a `design` to each `worker`, notes finished lives in a `journal`, and draws `statistics` from them.
"""
