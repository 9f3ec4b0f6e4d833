"""The parts of a job description. Nothing here imports NumPy or opens an archive."""
