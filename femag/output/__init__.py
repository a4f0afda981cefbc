"""The books of a run: rows, snapshots, checkpoints, provenance, and what stops it."""
