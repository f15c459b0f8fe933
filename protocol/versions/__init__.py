"""Versions of a folder under one lasting ticket.

The members stay connected to a *bulletin*, where each posts a card. Cards pass on the highest
signed head, and say which version each member holds or wants. No data moves here: by the rule in
`duties.py`, members meet in an ordinary swarm for one manifest, and leave it again.

Only heads, vouchers and recalls are signed. All else is the word of somebody with the ticket.
"""
