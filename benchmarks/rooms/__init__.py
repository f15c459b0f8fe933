"""The rooms and the cases of benchmarks.classroom."""
