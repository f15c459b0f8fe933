"""The production state machine under seeded faults and a virtual clock. See `make simulate`."""
