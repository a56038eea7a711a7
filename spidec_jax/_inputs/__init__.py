"""Validation and normalisation of the user's inputs, before anything is compiled."""
