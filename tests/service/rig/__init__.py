"""Real servers on loopback for the service's tests, each started and ended by its test."""
