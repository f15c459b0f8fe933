"""Getting rows to the other members: the interface, flow control, and the way by the broker."""
