"""A whole solve as one Pallas kernel, made by replaying one member's program."""
