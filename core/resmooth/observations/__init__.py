"""Observations: read from any system's files, and located on the analysis's grid."""
