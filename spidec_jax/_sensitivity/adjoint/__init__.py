"""Reverse mode: the adjoint equation, solved backwards along the stored steps."""
