"""From a job's sources to files, their variables and their members."""
