"""Point observations: read from CSV or NetCDF, and located on the analysis's grid."""
