"""`share` and `join`: ordinary agents, with the set-up done for the user. See docs/sharing.md."""
