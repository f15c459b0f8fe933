from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergecast.protocol.carrying.chunks import Assembler, chunk_of
from mergecast.protocol.carrying.flight import SMALLEST_WINDOW, Flight
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.frames import Frame, FrameKind

VIEW = "0" * 32
ROWS = [Frame(FrameKind.CODED, VIEW, 1, 0, row, bytes([row]) * 100) for row in range(3)]


@given(st.integers(1, 150), st.sets(st.integers(1, 20)))
def test_exactly_the_frames_that_lost_no_chunk_come_out(size, lost):
    assembler, seq, made, expected = Assembler(), 0, [], []
    for row in ROWS:
        whole, first = frames.encode(row), seq + 1
        for start in range(0, len(whole), size):
            seq += 1
            if seq not in lost:
                made.append(
                    assembler.add(chunk_of(VIEW, 1, seq, whole, start, size), is_private=False)
                )
        expected += [row] * lost.isdisjoint(range(first, seq + 1))
    assert [frame for frame in made if frame] == expected


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 60), st.binary(max_size=40))))
def test_any_chunks_give_the_one_error_or_a_frame_of_their_sender(parts):
    assembler = Assembler()
    for seq, (position, length, data) in enumerate(parts, 1):
        with suppress(MessageError):
            chunk = Frame(FrameKind.CHUNK, VIEW, 1, seq, position, length.to_bytes(4) + data)
            frame = assembler.add(chunk, is_private=True)
            assert frame is None or frame[1:3] == (VIEW, 1)


def test_a_frame_cannot_pose_as_another_seat():
    with pytest.raises(MessageError, match="own sender"):
        Assembler().add(chunk_of(VIEW, 2, 1, frames.encode(ROWS[0]), 0, 999), is_private=False)


@pytest.mark.parametrize("rate", [31_250, 1_250_000])
def test_the_window_settles_on_a_round_trip_and_the_headroom(rate):
    flight, now, link_free_at, seq, receipts = Flight(1, headroom=1), 0.0, 0.0, 0, []
    while now < 30:
        while flight.space > 0:
            seq, link_free_at = seq + 1, max(now, link_free_at) + SMALLEST_WINDOW / rate
            flight.on_sent(seq, SMALLEST_WINDOW, now)
            receipts.append((seq, link_free_at + 0.6))
        arrived, now = receipts.pop(0)
        flight.on_receipt(arrived, now)
    assert 1.3 < flight.window / rate < 2
