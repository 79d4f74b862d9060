"""Health-aware control."""
