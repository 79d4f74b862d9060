"""Fitting degradation laws to measurements, and testing their predictions."""
