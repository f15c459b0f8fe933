"""How fast something advances, and how long the rest will take."""

from collections import deque

_MEMORY, _SAMPLE_PAUSE, _SHORTEST = 8.0, 0.25, 0.2
_PATIENCE, _STALL = 3.0, 6.0


class Pace:
    """Over the last few seconds. News may come in large steps, so a pause is not yet a stall."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque()
        self._has_start = True

    def note(self, done: float, now: float) -> None:
        samples = self._samples
        if samples and done < samples[-1][1]:
            samples.clear()
            self._has_start = True
        if samples and done == samples[-1][1]:
            return
        if len(samples) > 1 and samples[-1][0] < samples[-2][0] + _SAMPLE_PAUSE:
            samples.pop()
        samples.append((now, done))
        if self._has_start and len(samples) > 3:  # The wait for the first data is not its speed.
            samples.popleft()
            self._has_start = False
        while len(samples) > 2 and samples[1][0] < now - _MEMORY:
            samples.popleft()

    def rate(self, now: float) -> float | None:
        """Per second: 0 in a stall, or None if it is too early to say."""
        if len(self._samples) < 2:
            return None
        (began, first), (ended, last) = self._samples[0], self._samples[-1]
        usual_step = (ended - began) / (len(self._samples) - 1)
        if now > ended + max(_STALL, 3 * usual_step):
            return 0
        if now > ended + max(_PATIENCE, 2 * usual_step):
            ended = now
        return (last - first) / (ended - began) if ended - began >= _SHORTEST else None
