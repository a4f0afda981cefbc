"""Fields of many elements at many points, by interpolation in the boxes of a tree."""
