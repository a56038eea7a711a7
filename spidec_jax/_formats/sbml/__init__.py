"""SBML models: reading them, and running them through `solve`."""
