"""`fused=True`: a whole solve as one Pallas kernel.

`scalarise` turns one member's jaxpr into a graph of scalar operations, `emit` writes
that graph for a block of members, and `launch` calls Pallas.
"""
