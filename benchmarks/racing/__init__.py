"""The network, the data and the contestants of benchmarks.race."""
