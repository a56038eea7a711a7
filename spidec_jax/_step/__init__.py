"""One step: `step.py` runs it, and `sweeps.py` has the paper's equation (3)."""
