"""Random effects, by first-order conditional estimation with interaction (FOCE-I)."""
