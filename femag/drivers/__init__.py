"""The calls that run a simulation."""
