"""The back end for GPUs, on JAX. It needs neither DOLFINx, PETSc, MPI nor numba."""
