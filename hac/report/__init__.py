"""Plots, HTML pages and result folders."""
