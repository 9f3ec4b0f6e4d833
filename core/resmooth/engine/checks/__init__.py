"""What is refused or warned of, as values are read and once all have been."""
