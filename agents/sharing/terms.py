"""The settings that all members of a share have in common."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mergecast.agents.sharing.ticket import Secret
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT, Settings
from mergecast.protocol.quantities import bit_rate


def settings_for(
    secret: Secret,
    id_: str | None,
    rate: float | str | None,
    timeout: float | None,
    peer_timeout: float,
    via: str = "broadcast",
) -> Callable[..., Settings]:
    """Checks what the user gave at once, and returns a function that takes the other fields."""
    common = Settings(
        swarm=secret.swarm,
        id="unnamed" if id_ is None else id_,
        key=secret.key,
        encrypt=True,
        channel=secret.channel(bit_rate(rate)),
        fair=True,  # so that members at one price share the sending
        timeout=DEFAULT_TIMEOUT if timeout is None else timeout,
        peer_timeout=peer_timeout,
        via=via,
    )
    return partial(replace, common)
