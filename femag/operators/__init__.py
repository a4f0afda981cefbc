"""The physical operators that each discretisation supplies, and what both build them from."""
