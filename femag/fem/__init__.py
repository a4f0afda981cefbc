"""Linear finite elements (P1) on tetrahedra, assembled by DOLFINx."""
