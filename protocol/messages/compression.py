"""Zstandard (RFC 8878), for the feature `zstd`."""

from typing import TYPE_CHECKING

from mergecast.protocol.errors import MessageError

if TYPE_CHECKING:
    from backports import zstd
else:
    try:
        from compression import zstd
    except ImportError:  # It came with Python 3.14.
        from backports import zstd

_LEVEL = 3
_LARGEST_WINDOW = {int(zstd.DecompressionParameter.window_log_max): 23}
_WORTH_IT = 7 / 8
_FAILURES_BEFORE_A_REST, _LONGEST_REST = 4, 16


def compress(data: bytes) -> bytes:
    return zstd.compress(data, _LEVEL)


def decompress(data: bytes | memoryview, limit: int) -> bytes:
    """The frame at the start of `data`. Raises `MessageError` unless it has 1 to `limit` bytes."""
    decompressor = zstd.ZstdDecompressor(options=_LARGEST_WINDOW)
    try:
        plain = decompressor.decompress(data, limit + 1)
    except zstd.ZstdError:
        raise MessageError("malformed", "not a Zstandard frame") from None
    if len(plain) > limit:
        raise MessageError("oversized")
    if not (plain and decompressor.eof):
        raise MessageError("malformed", "a Zstandard frame that is empty or cut off")
    return plain


class Compressor:
    """For a stream of pieces. Where they do not shrink, it tries only one now and then."""

    def __init__(self) -> None:
        self._context = zstd.ZstdCompressor(_LEVEL)
        self._failures = self._rest = 0

    def shrink(self, data: bytes) -> bytes | None:
        """None if the data had better travel as it is."""
        if self._rest:
            self._rest -= 1
            return None
        compressed = self._context.compress(data, zstd.ZstdCompressor.FLUSH_FRAME)
        if len(compressed) <= _WORTH_IT * len(data):
            self._failures = 0
            return compressed
        self._failures += 1
        self._rest = max(0, min(self._failures - _FAILURES_BEFORE_A_REST, _LONGEST_REST))
        return None
