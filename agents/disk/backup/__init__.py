"""Keeping what a run replaces, and putting it back. docs/formats.md has the formats.

Before each change, the *journal* gets what is needed to take it back, and the *intent log* gets
what the path is about to become. Undo puts back only what is shown to be still the run's own work.
"""
