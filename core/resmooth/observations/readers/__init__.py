"""One reader for each kind of file. They give batches, and know nothing of the grid."""
