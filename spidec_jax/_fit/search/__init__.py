"""Finding the minimum of the loss."""
