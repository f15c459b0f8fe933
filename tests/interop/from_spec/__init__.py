"""The protocol, written from docs/protocol.md, sparse.md and formats.md. Brackets name rules.

It shares no code with the package and must never import it: a mistake in one then shows as a
difference from the other. It works out docs/vectors.json, and `agent` joins real swarms with it.
Plainness counts for more than speed here.
"""
