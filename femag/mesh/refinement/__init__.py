"""Finer meshes from a coarse one, by DOLFINx's refinement. All of it runs on rank 0."""
