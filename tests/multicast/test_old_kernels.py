import errno
from types import SimpleNamespace

from mergecast.agents.udp_batches import Writer


def test_datagrams_stay_apart_where_the_kernel_ignores_the_request_to_segment():
    def getsockopt(*_):
        raise OSError(errno.ENOPROTOOPT, "Protocol not available")

    sent = []
    udp = SimpleNamespace(
        getsockopt=getsockopt,
        sendmsg=lambda parts, *_: sent.append(b"".join(parts)),
        sendto=lambda payload, _: sent.append(payload),
    )
    Writer(udp, ("239.255.77.1", 7701)).write([b"one", b"two"])
    assert sent == [b"one", b"two"]
