"""Time integration of the LLG equation: schemes, step control and dense output."""
