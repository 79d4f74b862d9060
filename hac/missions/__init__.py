"""What a machine is asked to do over time."""
