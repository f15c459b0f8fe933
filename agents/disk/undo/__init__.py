"""Putting back what a repair replaced."""

from mergecast.agents.disk.undo.result import Undo
from mergecast.agents.disk.undo.undoing import undo

__all__ = ["Undo", "undo"]
