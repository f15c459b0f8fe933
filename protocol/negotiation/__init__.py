"""Agreeing on a plan by iterative merging, within one view."""
