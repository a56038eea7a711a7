"""Finding the discontinuities in f, and rewriting f to stay on one side of each."""
