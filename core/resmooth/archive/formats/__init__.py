"""Storage formats behind one interface: a header, small reads, and chunks of raw values."""
