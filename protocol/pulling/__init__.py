"""Direct pulls: members fetch pieces from each other over TCP, with no view and no plan.

1. A member that has hashed its folder and lacks pieces stays out of the views, and pulls.
2. It links to some others, asks each for the rarest pieces that it has, and serves what it gains.
3. Meanwhile it measures the pulls and the multicast, and announces both rates.
4. All apply one rule to the announcements. If a broadcast pays, they stop and enter a view.
5. A member also enters a view when it is whole, or when no link brings anything more.

Pulls promise no minimum of transmissions. A view's plan brings whatever they leave.
"""
