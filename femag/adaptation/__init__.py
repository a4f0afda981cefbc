"""The error of a mesh, and meshes that adapt to it."""
