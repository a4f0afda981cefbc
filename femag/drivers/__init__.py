"""What a user asks for: dynamics, minima, loops, paths and modes."""
