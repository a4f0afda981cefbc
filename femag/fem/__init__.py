"""Finite-element machinery: domains, coefficients, fields, sparse operators and solvers."""
