"""Small oscillations: modes, the linear response and dispersions."""
