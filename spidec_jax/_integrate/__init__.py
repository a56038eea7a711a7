"""Marching through time."""
