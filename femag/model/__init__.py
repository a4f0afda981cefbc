"""The magnet, the contract of its terms, and their sum: the effective field."""
