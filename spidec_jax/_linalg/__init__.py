"""Dense and sparse factorisations, and the colouring of Jacobians."""
