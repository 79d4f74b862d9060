"""Bond graphs, the residuals and thresholds that follow from them, and monitoring built on those."""
