"""Strain and sound in solids, and their coupling to the magnetisation."""
