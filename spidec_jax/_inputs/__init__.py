"""Checking and tidying what the user passes, before anything is compiled."""
