"""The variational equation of one step, which tangents and the adjoint both solve."""
