"""Testing a user's scenario against its own simulated lives."""
