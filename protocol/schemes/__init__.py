"""The two ways from has-sets to rows: what is negotiated, and what is sent for it."""
