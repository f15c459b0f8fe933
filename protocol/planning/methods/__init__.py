"""The methods that the paper compares. Each is its own algorithm, and none calls another."""
