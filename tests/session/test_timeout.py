import pytest

from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT, Settings
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.session.timeout import Timeout


@pytest.mark.parametrize("members", [2, 120, 270, MAX_MEMBERS])
def test_a_frozen_member_is_given_up_before_the_swarm_is(members):
    settings, timeout = Settings(swarm="s", id="a"), Timeout(DEFAULT_TIMEOUT, 0)
    timeout.allow_for(members)
    stall_and_probes = (2 + settings.patience(members)) * settings.retry(members)
    assert stall_and_probes + settings.settle(members) < timeout.expires_at
