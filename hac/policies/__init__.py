"""The `policy` planner: a map from time, estimated health and operating condition to decisions.

`design` works one out, and is the place to start. It boils the state down to an `index`, takes a `survey` of what
each setting earns and wears, ranks the settings on a `menu` by a price of wear, finds the best price for each time
and index by a dynamic `programme`, and sets its risk on whole lives of a `fleet`. A `policy` is the tables.
"""
