"""Each MUST of docs/protocol.md in one line, for reports. A test keeps the ids in step."""

from collections.abc import Iterator
from contextlib import contextmanager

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
    "V10": "Keep other manifests and unready agents out of views",
    "N1": "A new coalition's delegate offers its best pair",
    "N2": "Wait for every member's first offer",
    "N3": "Choose the winning offer, ties included",
    "N4": "Propose the specified rates",
    "N5": "Move when, and only when, it is your turn",
    "N6": "Carry the current step and history",
    "N7": "Raise α after each merge",
    "N8": "Search your share in turn",
    "N9": "Keep early moves for their turn",
    "P1": "Announce your cost in millionths",
    "P2": "The last merge takes the cheapest, then the fairest, rates",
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
    "L6": "Reconnect, and carry on",
    "L7": "Leftovers do not make up the expected number",
    "D1": "Announce the manifest and the verified packets",
    "D2": "Deal the generations as specified",
    "D3": "Accept with the first good seeds, and follow higher ones",
    "D4": "Send the specified rows, once the plan is agreed",
    "D5": "Keep within the window",
    "D6": "Decode, and store only what has the right hash",
    "D7": "Ask for top-ups after corruption or loss",
    "D8": "Answer wishes with top-ups",
    "D9": "Announce new holdings before a new view",
    "D10": "Stay for agents that are not ready yet",
    "D11": "Serve the manifest",
    "D12": "Fetch the manifest by its digest, and check it",
    "D13": "Drop frames that do not fit the plan",
    "R1": "Send frames in chunks when all members give receipts",
    "R2": "Put chunks together, and drop a frame that lacks one",
    "R3": "Give receipts",
    "R4": "Keep little in flight until a receipt comes",
    "F1": "Version 2: the manifest's digest and packets",
    "F2": "Version 2: hold a content that is in any of its places",
    "F3": "Version 2: fill in repeats and zeros",
    "F4": "Version 2: make links, and set modes and times",
    "F5": "Version 2: never write through a link",
    "F6": "Version 2: take pieces over 1 MiB, in chunks",
    "F7": "Version 2: turn away an agent that cannot read the manifest",
    "S1": "Sparse: use it when, and only when, all members have it",
    "S2": "Sparse: negotiate one plan for each run",
    "S3": "Sparse: work out the generations, and send their rows",
    "S4": "Sparse: decode those rows, and number top-ups by those generations",
    "X1": "Direct: announce pulling as hashing, with an empty has-set and rising progress",
    "X2": "Direct: wait for a member that pulls, and keep it out of views",
    "X3": "Direct: stop pulling when nothing more comes, and announce what is held",
    "X4": "Direct: greet, and encrypt records, as specified",
    "X5": "Direct: close a link on a stranger or a bad record",
    "X6": "Direct: ignore records of unknown kinds",
    "X7": "Direct: say what is held, and what is gained",
    "X8": "Direct: answer each request with the packet or a refusal",
    "X9": "Direct: request only what is on offer, and 256 packets at most",
    "X10": "Direct: store only what has the right hash, and drop a wrong sender",
    "X11": "Direct: list holders that cannot be reached, and take their links",
    "X12": "Direct: call back a member that cannot reach you",
    "X13": "Direct: send trains to members that measure multicast",
    "Y1": "Trains: send trains to a visitor that asks",
    "G1": "Groups: give no seat to those that have stepped aside, but to one keeper",
    "G2": "Groups: put exits into the view's digest",
    "G3": "Groups: step aside when whole, and leave only beside a keeper that is alive",
    "G4": "Groups: start no view and no pull while the start is held",
    "G5": "Groups: in a crowd, only the speakers negotiate and accept",
    "G6": "Groups: go on without a listener that leaves or steps aside",
    "G7": "Groups: drop a listener that does not hear you and can pull",
    "G8": "Groups: when dropped, leave the view and raise exits",
    "G9": "Groups: stay in a view that a keeper holds closed",
    "G10": "Groups: as a sender in a crowd, take reports",
    "G11": "Groups: in a crowd, report nacks and a listener's progress, but not what all need",
    "G12": "Groups: go on with a member whose files have changed",
    "K1": "Tag everything that is published",
    "K2": "Drop whatever has a wrong tag",
    "K3": "With a key, ignore withdrawals of others",
    "K4": "With a key, say and heed bye",
    "E1": "Encrypt everything that is published, under your run's salt",
    "E2": "Never use a counter twice",
    "E3": "Drop whatever does not decrypt",
    "E4": "Encrypt every datagram",
    "E5": "Decrypt datagrams, and drop those that fail",
    "U1": "Announce the multicast group",
    "U2": "Send rows as the specified datagrams, and beacons",
    "U3": "Answer a nack with repair symbols",
    "U4": "Drop strays, report what is lacking, and decode repairs",
    "U5": "Say which senders are unheard",
    "U6": "Serve over MQTT those that datagrams do not reach",
    "C1": "Print the result, and exit with 0",
    "C2": "Exit with 1 on a timeout, and 2 if the id is in use",
    "C3": "Print whether the repair is complete, and exit with 0 or 3",
    "C4": "With --via direct, accept links on loopback, and pull",
}


class FeatureAbsentError(Exception):
    """The agent under test does not announce the feature that a case is about."""


class BrokenRuleError(Exception):
    """The agent under test did not do what a rule requires."""

    def __init__(self, rule: str, expected: str, observed: str) -> None:
        super().__init__(f"{rule}: expected {expected}; observed {observed}")
        self.rule, self.expected, self.observed = rule, expected, observed


@contextmanager
def blaming(rule: str, *, instead_of: str) -> Iterator[None]:
    """For steps in which a narrower rule takes the place of the general ones."""
    try:
        yield
    except BrokenRuleError as error:
        if error.rule not in instead_of.split():
            raise
        raise BrokenRuleError(rule, error.expected, error.observed) from None
