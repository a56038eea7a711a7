"""What a fit reports: its outcome, uncertainties, profiles and plots."""
