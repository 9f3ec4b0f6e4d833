"""Archives with one file for each tile of the domain."""
