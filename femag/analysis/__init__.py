"""What is worked out from a state or a path: observables and simulated measurements."""
