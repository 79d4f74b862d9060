"""Plots, HTML pages and result folders. Each file is named for the result that it shows, and `outputs` finds it."""
