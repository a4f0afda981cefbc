"""Spin and charge transport."""
