"""Bond graphs, and the equations and redundancy relations that follow from them."""
