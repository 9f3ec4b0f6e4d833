"""What names, attributes and units mean, by CF and in each assimilation system."""
