"""Event location: ending a step at the root of a switching function."""
