"""The database: the one source of truth about jobs and tokens."""
