"""Fields, coefficients and live values: what users give to femag, and get from it."""
