"""Trying each way to a share in turn, without joining it or changing anything."""
