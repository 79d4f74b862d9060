"""Predicting the remaining useful life, and judging and using the prediction."""
