"""Meshes: their sources, their checks, and their distribution over the ranks."""
