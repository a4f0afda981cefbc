"""Plots, three-dimensional views and animations."""
