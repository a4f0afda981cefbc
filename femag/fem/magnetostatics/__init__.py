"""The magnetostatic problem in open space, by five methods."""
