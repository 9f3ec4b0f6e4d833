"""Scores and demonstrations, built on the engine."""
