"""Cells, their unknowns and their faces: what meshes and grids have in common. No physics."""
