"""The user's f, state, events and switches, and the ways in which a solve can fail."""
