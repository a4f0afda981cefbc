"""Energies and torques: one file for each."""
