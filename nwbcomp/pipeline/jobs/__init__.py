"""A module for each command that the runner serves: its job, and its public functions."""
