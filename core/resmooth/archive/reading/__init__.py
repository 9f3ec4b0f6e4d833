"""Any cycles and box of a source, as floats on the analysis's grid."""
