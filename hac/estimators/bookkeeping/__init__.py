"""What is kept beside a filter, not in it: stress cycles, failed parts, and survival. Start at `filter`."""
