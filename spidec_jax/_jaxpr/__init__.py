"""Reading and rewriting the jaxpr of the user's f."""
