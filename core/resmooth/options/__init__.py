"""The kinds of value that options take, and their spellings. Nothing here imports NumPy."""
