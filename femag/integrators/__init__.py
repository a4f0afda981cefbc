"""Time integration of any variables: schemes, step control and dense output."""
