"""Keeps one topic in order: drops what is repeated or overtaken, and doubts what jumps.

A message whose time or counter jumps is set aside. If the next ones carry on from it, the jump was
real and nothing is lost; if they carry on from before it, it is refused and has moved no clock.
"""

from collections.abc import Callable, Iterator
from typing import Any

from onboard import wire

SECOND_NS = 10**9
# A few late messages must not pass for a clock that stepped back.
_BACKWARD_PROOF_NS, _MOST_DOUBTED = SECOND_NS // 4, 64
_REJOINING_NS = 2 * SECOND_NS  # of a restarted front-end's messages may be lost while it is reconnected


class Order:
    """The order of a navigation topic. `drop(cause, message)` hears of each message that is left out."""

    def __init__(self, drop: Callable[[str, wire.Message], None]) -> None:
        self._drop = drop
        self._last: Any = None
        self._interval_ns = SECOND_NS
        self._doubted: list[Any] = []
        self._former_run: tuple[int | None, int] | None = None  # and when the present one began
        self._restart = False

    def expect_restart(self) -> None:
        """Another topic showed a new run. If this one states no run, take its next message as a new start."""
        self._restart = self._last is not None and self._last.run is None

    def admit(self, message: Any) -> Iterator[tuple[Any, bool]]:
        """The messages to use now, each with whether it starts a new clock or counter."""
        last = self._last
        if last is None:
            yield self._accept(message, False)
        elif self._is_from_former_run(message):
            self._drop("overtaken", message)
        elif self._restart or (None not in (message.run, last.run) and message.run != last.run):
            yield from self.finish()
            self._former_run = (last.run, message.t_ns)
            yield self._accept(message, True)
        elif self._follows(last, message):
            self._refuse_doubted()
            yield self._accept(message, False)
        elif self._is_surely_old(message):
            self._drop("repeated" if message.seq == last.seq else "overtaken", message)
        else:
            yield from self._doubt(message)

    def vouch(self, t_ns: int) -> Iterator[tuple[Any, bool]]:
        """The pulses have reached `t_ns`, so a message that jumped forward to there is believed."""
        if self._doubted and self._last.t_ns < self._doubted[0].t_ns <= t_ns:
            yield from self._believe()

    def finish(self) -> Iterator[tuple[Any, bool]]:
        """Nothing more will tell about the doubted: believe only a jump forward of under a minute."""
        if self._doubted and self._is_modest(self._doubted[0]):
            yield from self._believe()
        self._refuse_doubted()

    def _follows(self, before: Any, message: Any) -> bool:
        expected_ns = self._interval_ns * min(max(message.seq - before.seq, 1), 100)
        return bool(0 < message.t_ns - before.t_ns <= 2.5 * expected_ns)

    def _is_after(self, before: Any, message: Any) -> bool:
        return bool(0 < message.t_ns - before.t_ns <= 10 * SECOND_NS)

    def _is_stale(self, message: Any, within_ns: float) -> bool:
        behind_ns = self._last.t_ns - message.t_ns
        return self._is_in_step(self._last.seq - message.seq, behind_ns) and 0 <= behind_ns <= within_ns

    def _is_in_step(self, counts: int, behind_ns: int) -> bool:
        """A counter that has gone back much further than the time has started again."""
        return (counts - 8) * self._interval_ns <= 4 * behind_ns

    def _is_surely_old(self, message: Any) -> bool:
        return self._is_stale(message, SECOND_NS)

    def _is_modest(self, message: Any) -> bool:
        return bool(0 < message.t_ns - self._last.t_ns < 60 * SECOND_NS)

    def _starts_anew(self, message: Any) -> bool:
        return bool(message.t_ns <= self._last.t_ns)

    def _is_from_former_run(self, message: Any) -> bool:
        if self._former_run is None or message.run is None:
            return False
        run, since_ns = self._former_run
        return bool(message.run == run and self._last.t_ns - since_ns < 2 * SECOND_NS)

    def _doubt(self, message: Any) -> Iterator[tuple[Any, bool]]:
        if self._doubted and (message.seq, message.t_ns) == (self._doubted[-1].seq, self._doubted[-1].t_ns):
            self._drop("repeated", message)
            return
        if self._doubted and not self._is_after(self._doubted[-1], message):
            self._refuse_doubted()
        self._doubted.append(message)
        first, count = self._doubted[0], len(self._doubted)
        proven = message.t_ns - first.t_ns >= _BACKWARD_PROOF_NS or count >= _MOST_DOUBTED
        if count > 1 and (proven or not self._is_stale(first, float("inf")) or first.seq > self._last.seq):
            yield from self._believe()

    def _believe(self) -> Iterator[tuple[Any, bool]]:
        doubted, self._doubted = self._doubted, []
        anew = self._starts_anew(doubted[0])
        for index, message in enumerate(doubted):
            yield self._accept(message, anew and index == 0)

    def _refuse_doubted(self) -> None:
        for message in self._doubted:
            late = self._is_stale(message, 60 * SECOND_NS) and message.seq <= self._last.seq
            self._drop("overtaken" if late else "implausible", message)
        self._doubted = []

    def _accept(self, message: Any, anew: bool) -> tuple[Any, bool]:
        if self._last is not None and not anew:
            self._learn(self._last, message)
        self._last, self._restart = message, False
        return message, anew

    def _learn(self, before: Any, message: Any) -> None:
        steps = min(max(message.seq - before.seq, 1), 100)
        self._interval_ns = min((message.t_ns - before.t_ns) // steps, SECOND_NS)


def _next_counter(pulses: wire.Pulses) -> int:
    return pulses.first + len(pulses.pulse_t_ns)


class PulseOrder(Order):
    """The order of `pulses`, in which the counter and the time must move on together."""

    def __init__(self, drop: Callable[[str, wire.Message], None]) -> None:
        super().__init__(drop)
        self._interval_ns = 0  # between pulses; unknown at first

    def _follows(self, before: Any, message: Any) -> bool:
        interval_ns, times = self._interval_ns or _mean_interval_ns(before), message.pulse_t_ns
        steps = _next_counter(message) - _next_counter(before)
        if steps <= 0 or message.first <= before.first or times[-1] <= before.pulse_t_ns[-1]:
            return False
        fresh = max(_next_counter(before) - message.first, 0)  # an overlap is trimmed later
        if times[fresh] <= before.pulse_t_ns[-1]:
            return False
        span_ns, slack = times[-1] - before.pulse_t_ns[-1], 8 * interval_ns
        return (
            not interval_ns or steps * interval_ns / 2 - slack <= span_ns <= 2 * steps * interval_ns + slack
        )

    def _is_after(self, before: Any, message: Any) -> bool:
        lost, pause_ns = message.first - _next_counter(before), message.t_ns - before.pulse_t_ns[-1]
        return bool(0 <= lost <= pause_ns / 1000 and 0 < pause_ns <= 10 * SECOND_NS)

    def _is_stale(self, message: Any, within_ns: float) -> bool:
        behind_ns = self._last.pulse_t_ns[-1] - message.pulse_t_ns[-1]
        in_step = self._is_in_step(_next_counter(self._last) - _next_counter(message), behind_ns)
        return in_step and 0 <= behind_ns <= within_ns and message.first < _next_counter(self._last)

    def _is_surely_old(self, message: Any) -> bool:
        """Over a second late, a message may be a new run's, unless its `run` or its `seq` says not."""
        into_run_ns = message.seq * len(message.pulse_t_ns) * self._interval_ns
        same_run = message.run is not None or into_run_ns > _REJOINING_NS
        return self._is_stale(message, 60 * SECOND_NS if same_run else SECOND_NS)

    def _is_modest(self, message: Any) -> bool:
        pause_ns = message.pulse_t_ns[-1] - self._last.pulse_t_ns[-1]
        restarted = message.first == 0 and message.seq == 0
        sound = restarted or message.first == _next_counter(self._last)
        return bool(sound and message.t_ns > self._last.pulse_t_ns[-1] and pause_ns < 60 * SECOND_NS)

    def _starts_anew(self, message: Any) -> bool:
        lost, pause_ns = message.first - _next_counter(self._last), message.t_ns - self._last.pulse_t_ns[-1]
        # No radar pulses at over 1 MHz, so a greater jump is a new counter and not a loss.
        return bool(pause_ns <= 0 or not 0 <= lost <= pause_ns / 1000)

    def _learn(self, before: Any, message: Any) -> None:
        steps = _next_counter(message) - _next_counter(before)
        self._interval_ns = _mean_interval_ns(message) or (message.t_ns - before.pulse_t_ns[-1]) // steps


def _mean_interval_ns(pulses: wire.Pulses) -> int:
    times = pulses.pulse_t_ns
    return (times[-1] - times[0]) // max(len(times) - 1, 1)
