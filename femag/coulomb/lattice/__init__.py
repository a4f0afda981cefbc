"""Sums over periodic images, and over nodes that lie on a regular grid."""
