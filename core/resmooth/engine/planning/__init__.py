"""Cuts a run into pieces that fit the memory, the disk and the workers."""
