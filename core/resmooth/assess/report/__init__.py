"""What smoothing did to an archive, as one HTML page."""
