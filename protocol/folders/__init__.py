"""Describing a folder: its manifest, and how its files map to packets."""
