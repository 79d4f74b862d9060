"""Preventive and corrective work.

The `settings` become a `programme` of `jobs`, which also says what a planner `aims` at. An `account` holds what was
done and what it cost. `advice.steward` decides when work is due, and `simulation.service` carries it out.
"""
