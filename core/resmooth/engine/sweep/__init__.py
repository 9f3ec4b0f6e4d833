"""Takes blocks backwards through time, for whatever is to be done with them."""
