"""The job API, its workers and its web page."""
