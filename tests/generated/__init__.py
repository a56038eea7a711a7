"""Seeded random models, judged against SciPy: `python -m tests.generated --help`."""
