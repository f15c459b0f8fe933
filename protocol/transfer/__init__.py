"""Carrying out a plan: hashing a folder, exchanging coded packets, and finishing files."""
