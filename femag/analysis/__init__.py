"""What is worked out from a state: observables, the stray field, and small oscillations."""
