"""The Gmsh geometry scripts of the demos, installed as `femag.geometries`."""
