"""A second agent, written from the specification alone. It takes the same command line as ours."""

import argparse
import json
import sys
from decimal import Decimal
from pathlib import Path

from from_spec.agent.lifecycle import Agent
from from_spec.digests import DEFAULT_COST
from from_spec.tags import read_key

FEATURES = ["receipts", "manifest-2", "sparse", "direct"]


def packet_list(text):
    spans = [item.split("-") for item in text.split(",") if item]
    return frozenset(p for span in spans for p in range(int(span[0]), int(span[-1]) + 1))


def millionths(price):
    return round(Decimal(price) * 10**6)


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    for name in "--broker", "--swarm", "--id":
        parser.add_argument(name, required=True)
    holding = parser.add_mutually_exclusive_group(required=True)
    holding.add_argument("--has", type=packet_list)
    holding.add_argument("--manifest")
    parser.add_argument("--dir", type=Path)
    parser.add_argument("--key-file", dest="key", type=lambda f: read_key(Path(f).read_bytes()))
    parser.add_argument("--encrypt", action="store_true")
    parser.add_argument("--cost", type=millionths, default=DEFAULT_COST)
    parser.add_argument("--features", nargs="*", default=FEATURES)
    parser.add_argument("--via", choices=["broadcast", "direct", "auto"], default="broadcast")
    parser.add_argument("--expect", type=int)
    parser.add_argument("--timeout", type=float, default=120)
    parser.add_argument("--peer-timeout", type=float, default=10)
    options, _ = parser.parse_known_args()
    if options.manifest and not options.dir:
        parser.error("--manifest needs --dir")
    if options.encrypt and not options.key:
        parser.error("--encrypt needs --key-file")
    if options.via == "broadcast":
        options.features = [name for name in options.features if name != "direct"]
    code, result = Agent(options).run()
    print(json.dumps(result))
    return code


if __name__ == "__main__":
    sys.exit(main())
