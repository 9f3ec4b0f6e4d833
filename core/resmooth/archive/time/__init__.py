"""When each record is valid, and how the sources' cycles pair."""
