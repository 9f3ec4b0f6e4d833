"""The job description, shared by job files, the command line, Python and the service."""
