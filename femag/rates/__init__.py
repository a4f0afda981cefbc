"""Thermally activated rates, and rare events."""
