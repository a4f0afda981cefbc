"""Boundary elements for the Laplace equation. Nothing here knows of magnetism."""
