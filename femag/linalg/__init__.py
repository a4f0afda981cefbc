"""Linear algebra on distributed unknowns: halos, sparse products, factors and Krylov solvers."""
