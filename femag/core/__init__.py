"""What every layer needs: errors, constants, MPI helpers, compiled kernels, logs and timers."""
