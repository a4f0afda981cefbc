"""The geometry of a texture of m: its zeros, its preimages and its Bloch points."""
