"""Time integration. The schemes see nodal arrays and operators, and know of no term."""
