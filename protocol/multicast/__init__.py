"""Coded rows in UDP datagrams, so that each crosses the wire once. See docs/multicast.md."""
