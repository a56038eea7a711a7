"""Solving a step's collocation equations by Newton's method."""
