"""All that exists for a compiler, a device or a version of JAX."""
