"""Publishing versions under a lasting ticket, and following them.

A member keeps one `BulletinClient` for as long as it runs. For each version it enters an
ordinary swarm through `transfers.py`, with the store of `disk/versions/`.
"""
