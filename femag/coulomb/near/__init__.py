"""The near field: the exact interaction of neighbouring elements, less that of their clouds."""
