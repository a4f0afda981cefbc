"""Finite differences on a grid of cuboids."""
