"""Control messages to bytes and back."""

from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError

from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_MESSAGE_BYTES
from mergecast.protocol.messages.models import Message

MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])

_OPTIONAL = ("pieces", "output", "direct", "group", "dropped", "trains", "skips", "form", "held")


def encode(message: Message, seq: int) -> bytes:
    absent = {name for name in _OPTIONAL if getattr(message, name, True) is None}
    return message.model_copy(update={"seq": seq}).model_dump_json(exclude=absent or None).encode()


def decode(payload: bytes) -> Message:
    """Parse any bytes, or raise `MessageError`."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError("oversized")
    try:
        message = MESSAGE.validate_json(payload)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        unknown = first["type"] == "union_tag_invalid" or first["loc"][1:] == ("v",)
        raise MessageError("unknown" if unknown else "malformed", first["msg"][:200]) from None
    if "v" not in message.model_fields_set or not message.seq:
        raise MessageError("malformed", "v and seq are required")
    return message
