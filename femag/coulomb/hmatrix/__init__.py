"""Hierarchical matrices, and the boundary elements that are stored in them."""
