"""Simulating lives in closed loop, one or many."""
