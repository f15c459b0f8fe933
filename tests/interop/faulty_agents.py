"""The second agent with one fault each. The first argument names the class."""

import json
import sys

from second_agent import Agent, Planner, main


class NoWill(Agent):
    def set_will(self):
        pass


class RetainsEverything(Agent):
    def publish(self, peer, payload, retain):
        return super().publish(peer, payload, retain=True)


class NeverSaysGoodbye(Agent):
    def leave(self):
        pass


class ChokesOnUnknownFields(Agent):
    def parse(self, payload):
        return None if b"x-later" in payload else super().parse(payload)


class ReadsAnyVersion(Agent):
    def parse(self, payload):
        return super().parse(json.dumps({**json.loads(payload), "v": 1}).encode())


class BelievesRepeats(Agent):
    def is_repeat(self, peer, message):
        return False


class SortsIdsAsText(Agent):
    def seat_order(self, peer):
        return peer[0]


class TrustsEveryMove(Agent):
    def require(self, condition, seat, detail):
        pass


class SwapsItsRates(Agent):
    def proposal(self, parts):
        proposal = super().proposal(parts)
        return proposal and {**proposal, "rates": proposal["rates"][::-1]}


class NeverRaisesAlpha(Agent):
    class planner_class(Planner):  # noqa: N801
        def raise_alpha(self):
            pass


class FindsNoCandidate(Agent):
    def search_share(self, share, is_last):
        return None


class CommitsAtOnce(Agent):
    def unfinished(self):
        return []


if __name__ == "__main__":
    sys.exit(main(globals()[sys.argv.pop(1)]))
