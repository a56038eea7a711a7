"""The time loops, adaptive and fixed-step, and what they do between steps."""
