"""Testing any program against docs/protocol.md, as a black box over a real broker.

The program under test is the *subject*. A case, in `cases/`, is given a `Harness`, which starts
the subject and stands in for its peers. `ExpectedNegotiation` works out what each of them ought
to say, and `steps` and `RepairRun` take them through it. Whatever is computed about data comes
from `reference`.
"""
