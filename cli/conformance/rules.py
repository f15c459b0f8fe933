"""Each MUST of docs/protocol.md in one line, for reports. A test keeps the ids in step."""

RULES = {
    "T1": "Publish on your own topic, at QoS 1",
    "T2": "Retain hello, and nothing else",
    "T3": "The will is a withdrawal",
    "T4": "Withdraw before disconnecting",
    "T5": "Ignore other swarms",
    "M1": "Messages fit their schemas",
    "M2": "seq rises with each message",
    "M3": "Drop malformed and oversized messages",
    "M4": "Ignore unknown fields",
    "M5": "Drop unknown versions and types",
    "M6": "Drop repeats",
    "V1": "Announce the has-set on each connection",
    "V2": "Wait for the expected number of agents",
    "V3": "Seat the members, and name the view by its digest",
    "V4": "Start afresh when the roster changes",
    "V5": "Stay in the view when finished members leave",
    "V6": "Messages affect only the view that they name",
    "V7": "Keep messages for a view not yet entered",
    "V8": "Reject a later agent with your id",
    "V9": "Give up when an earlier agent has your id",
    "N1": "A new coalition's delegate offers its best pair",
    "N2": "Wait for every member's first offer",
    "N3": "Choose the winning offer, ties included",
    "N4": "Propose the specified rates",
    "N5": "Move when, and only when, it is your turn",
    "N6": "Carry the current step and history",
    "N7": "Raise α after each merge",
    "N8": "Search your share in turn",
    "N9": "Keep early moves for their turn",
    "A1": "Reject a wrong move by name, and drop its sender",
    "A2": "Take no rejection on trust",
    "A3": "Accept the plan by its digest",
    "A4": "The committer commits",
    "A5": "Do not conclude before all have finished",
    "A6": "Conclude on a commit",
    "L1": "Answer probes",
    "L2": "Probe when stalled",
    "L3": "Withdraw and drop a silent agent",
    "L4": "Keep an agent that answers",
    "L5": "Announce again when withdrawn",
    "C1": "Print the result, and exit with 0",
    "C2": "Exit with 1 on a timeout, and 2 if the id is in use",
}


class BrokenRuleError(Exception):
    """The agent under test did not do what a rule requires."""

    def __init__(self, rule: str, expected: str, observed: str) -> None:
        super().__init__(f"{rule}: expected {expected}; observed {observed}")
        self.rule, self.expected, self.observed = rule, expected, observed
