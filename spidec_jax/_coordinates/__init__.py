"""The coordinates of a step, y or log y, and states below the range of a float."""
