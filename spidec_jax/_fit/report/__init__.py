"""What a fit reports: its uncertainties, profiles and plots."""
