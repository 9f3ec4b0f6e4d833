"""What every ensemble method shares: options, localisation and the update."""
