"""The machinery that the particle filters share."""
