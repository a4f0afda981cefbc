"""Sums and integrals of the Coulomb kernel 1 / (4π r). Nothing here knows of magnetism."""
