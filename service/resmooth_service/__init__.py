"""Smoothing as a service. Its public surface is the HTTP API and the commands, not this package."""

__all__: list[str] = []
