"""Folders on a real disk."""
