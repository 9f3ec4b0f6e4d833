"""Where each point is, and how the sources' grids pair."""
