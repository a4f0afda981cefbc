"""Errors, checks of arguments, MPI helpers, the disk cache and timers."""
