"""Filters: Kalman's, ensemble ones, and their extensions."""
