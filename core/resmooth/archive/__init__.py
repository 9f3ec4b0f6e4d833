"""From sources to an aligned series of cycles: discovery, time, conventions and decoding."""
