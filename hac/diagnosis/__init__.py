"""Residuals and thresholds from a bond graph, and the monitoring that is built on them."""
