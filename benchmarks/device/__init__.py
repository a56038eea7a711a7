"""Checks and times the solvers on the GPU or TPU at hand."""
