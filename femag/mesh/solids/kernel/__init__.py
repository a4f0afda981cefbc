"""What Gmsh and OpenCASCADE do for solids, in a process of their own.

That process imports this folder as a package by itself, and nothing of femag, so that it starts
quickly. OpenCASCADE's tolerances are absolute, so lengths are in units of about a cell.
"""
