"""Where on the analysis's grid an observation lies, as fractional indices."""
