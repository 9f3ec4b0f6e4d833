"""Describes, writes, stages and publishes a smoothed archive."""
