"""Measurements: reading tables, fitting degradation laws to them, and testing the predictions."""
