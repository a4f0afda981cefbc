"""What every discretisation offers, and the fields and coefficients that live on one."""
