"""The user's f and state."""
