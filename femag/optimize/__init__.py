"""Descent on the energy landscape: minima, saddles and minimum energy paths."""
