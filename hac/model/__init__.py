"""Declaring a plant, and tracing it into equations."""
