"""Residuals and thresholds from a bond graph, and what they say of a fault.

`residuals` raise the alarm, `integrated` then estimates the wear, and `recovery` works on recorded runs.
"""
