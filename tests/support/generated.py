"""The documents that are made from the code. `make docs` writes them; a test keeps them fresh."""

import json
from typing import get_args

from mergecast.protocol import bitmaps
from mergecast.protocol.messages.models import Message
from mergecast.protocol.versions.notes import Note
from support.instances import CASE
from support.mailroom import Mailroom
from support.programs import ROOT

INTRODUCTION = """\
# A worked transcript

Every publish of one negotiation under [the protocol](protocol.md), made by `make docs`. The swarm
is `test`, and client n has the incarnation n, padded with zeros to 24 digits. The has-sets are
those of the paper's Figure 1:

{has_sets}

L is 7 and α starts at 5, so a pair would have to overlap in more than 2 packets. None does, and a
search round follows. Its first share is seats 0 to 2, whose searcher finds them violating. The new
coalition's delegate offers the last pair, and the other side of that merge commits.

The view digest is taken of this text:

```
mergecast/1 view
{view_lines}
```

Each line below gives the sender's id and the payload.

```
{lines}
```
"""


def transcript():
    holdings, room = CASE["paper-figure-1"]["clients"], Mailroom()
    view_lines = []
    for client, packets in holdings.items():
        has = bitmaps.from_numbers(packets)
        room.join(client, has, expect=len(holdings))
        view_lines += [*room.sessions[client].me, bitmaps.to_bytes(has).hex()]
    room.drain()
    return INTRODUCTION.format(
        has_sets="\n".join(f"- client {client}: {packets}" for client, packets in holdings.items()),
        view_lines="\n".join(view_lines),
        lines="\n".join(
            f"{each.topic.split('/')[-2]}  {each.payload.decode() or '(withdrawal)'}"
            for each in room.published
        ),
    )


def documents():
    yield ROOT / "docs" / "transcript.md", transcript()
    for model in (*get_args(Message), *get_args(Note)):
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        schema |= model.model_json_schema()
        (name,) = get_args(model.model_fields["type"].annotation)
        path = ROOT / "docs" / "schemas" / f"{name}.json"
        yield path, json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for path, text in documents():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
