"""PEtab problems: their tables, their likelihood and their fit."""
