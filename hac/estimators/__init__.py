"""Filters that estimate hidden wear, and what watches over them."""
