"""Models and full filters, kept apart from `smoothing` so that they can check it."""
