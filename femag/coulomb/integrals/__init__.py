"""The potentials and fields of single triangles, tetrahedra and cuboids."""
