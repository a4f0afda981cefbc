"""The equations of motion, in the form in which the integrators step them."""
