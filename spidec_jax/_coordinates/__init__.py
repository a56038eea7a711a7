"""The coordinates that a component is stepped in."""
