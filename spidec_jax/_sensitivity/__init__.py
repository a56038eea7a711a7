"""Derivatives of an adaptive solve: tangents and the adjoint."""
