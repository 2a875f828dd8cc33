"""Keeps one topic in order: drops what is repeated or overtaken, and holds back what jumps.

A message whose time or counter jumps is held as a suspect. If the next ones carry on from it, the jump
was real and nothing is lost. If they carry on from before it, it is refused and has moved no clock.
"""

from collections.abc import Iterator
from typing import Any, Literal

from onboard import wire
from onboard.wire._messages import SECOND_NS

# A message to use is the "next" of its topic, or the "restart" of its clock or counter.
Verdict = Literal["next", "restart", "repeated", "overtaken", "implausible"]
Verdicts = Iterator[tuple[wire.Message, Verdict]]

# A few late messages must not pass for a clock that stepped back.
_BACKWARD_PROOF_NS, _MOST_SUSPECTS = SECOND_NS // 4, 64
_DROPOUT_NS = SECOND_NS // 20  # a fast sensor may miss so much without any jump of its clock
_REJOINING_NS = 2 * SECOND_NS  # of a restarted front-end's messages may be lost while it is reconnected


class TopicSequencer:
    """The order of a sensor's topic. Each message gets one verdict, at once or when a later one tells."""

    def __init__(self) -> None:
        self._last: Any = None
        self._interval_ns = SECOND_NS
        self._suspects: list[Any] = []
        self._former_run: tuple[int | None, int] | None = None  # and when the present one began
        self._restart_expected = False

    def expect_restart(self) -> None:
        """Another topic showed a new run. If this one states no run, take its next message as a new start."""
        self._restart_expected = self._last is not None and self._last.run is None

    def admit(self, message: Any) -> Verdicts:
        last = self._last
        if last is None:
            yield self._accept(message, False)
        elif self._is_from_former_run(message):
            yield message, "overtaken"
        elif self._restart_expected or (None not in (message.run, last.run) and message.run != last.run):
            yield from self.finish()
            self._former_run = (last.run, message.t_ns)
            yield self._accept(message, True)
        elif self._follows(last, message):
            if self._suspects:
                yield from self._refuse_suspects()
            yield self._accept(message, False)
        elif self._is_surely_old(message):
            yield message, "repeated" if message.seq == last.seq else "overtaken"
        else:
            yield from self._suspect(message)

    def has_jumped_before(self, t_ns: int) -> bool:
        """Whether the suspects begin with a jump forward, to no later than `t_ns`."""
        return bool(self._suspects and self._last.t_ns < self._suspects[0].t_ns <= t_ns)

    def finish(self) -> Verdicts:
        """No more messages will come, so accept only a jump forward of under a minute."""
        if self._suspects and self._is_small_jump(self._suspects[0]):
            yield from self.accept_jump()
        yield from self._refuse_suspects()

    def _follows(self, before: Any, message: Any) -> bool:
        expected_ns = self._interval_ns * min(max(message.seq - before.seq, 1), 100)
        return bool(0 < message.t_ns - before.t_ns <= max(2.5 * expected_ns, _DROPOUT_NS))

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

    def _is_small_jump(self, message: Any) -> bool:
        return bool(0 < message.t_ns - self._last.t_ns < 60 * SECOND_NS)

    def _is_restart(self, message: Any) -> bool:
        return bool(message.t_ns <= self._last.t_ns)

    def _is_from_former_run(self, message: Any) -> bool:
        if self._former_run is None or message.run is None:
            return False
        run, since_ns = self._former_run
        return bool(message.run == run and self._last.t_ns - since_ns < 2 * SECOND_NS)

    def _suspect(self, message: Any) -> Verdicts:
        latest = self._suspects[-1] if self._suspects else None
        if latest and (message.seq, message.t_ns) == (latest.seq, latest.t_ns):
            yield message, "repeated"
            return
        if latest and not self._is_after(latest, message):
            yield from self._refuse_suspects()
        self._suspects.append(message)
        first, count = self._suspects[0], len(self._suspects)
        proven = message.t_ns - first.t_ns >= _BACKWARD_PROOF_NS or count >= _MOST_SUSPECTS
        if count > 1 and (proven or not self._is_stale(first, float("inf")) or first.seq > self._last.seq):
            yield from self.accept_jump()

    def accept_jump(self) -> Verdicts:
        suspects, self._suspects = self._suspects, []
        restarts = self._is_restart(suspects[0])
        for index, message in enumerate(suspects):
            yield self._accept(message, restarts and index == 0)

    def _refuse_suspects(self) -> Verdicts:
        for message in self._suspects:
            late = self._is_stale(message, 60 * SECOND_NS) and message.seq <= self._last.seq
            yield message, "overtaken" if late else "implausible"
        self._suspects = []

    def _accept(self, message: Any, restarts: bool) -> tuple[wire.Message, Verdict]:
        if self._last is not None and not restarts:
            self._update_interval(self._last, message)
        self._last, self._restart_expected = message, False
        return message, "restart" if restarts else "next"

    def _update_interval(self, before: Any, message: Any) -> None:
        steps = min(max(message.seq - before.seq, 1), 100)
        self._interval_ns = min((message.t_ns - before.t_ns) // steps, SECOND_NS)


def _next_counter(pulses: wire.Pulses) -> int:
    return pulses.first + len(pulses.pulse_t_ns)


def _counts_on(before: wire.Pulses, pulses: wire.Pulses) -> bool:
    """No radar pulses at over 1 MHz, so a greater jump is a new counter and not a loss."""
    lost, pause_ns = pulses.first - _next_counter(before), pulses.t_ns - before.pulse_t_ns[-1]
    return pause_ns > 0 and 0 <= lost <= pause_ns / 1000


class PulseSequencer(TopicSequencer):
    """The order of `pulses`, in which the counter and the time must move on together."""

    def __init__(self) -> None:
        super().__init__()
        self._interval_ns = 0  # between pulses; unknown at first

    def _follows(self, before: Any, message: Any) -> bool:
        interval_ns, times = self._interval_ns or _mean_interval_ns(before), message.pulse_t_ns
        steps = _next_counter(message) - _next_counter(before)
        if steps <= 0 or message.first <= before.first or times[-1] <= before.pulse_t_ns[-1]:
            return False
        fresh = max(_next_counter(before) - message.first, 0)  # an overlap is trimmed later
        if times[fresh] <= before.pulse_t_ns[-1]:
            return False
        span_ns, slack_ns = times[-1] - before.pulse_t_ns[-1], 8 * interval_ns
        expected_ns = steps * interval_ns
        return not interval_ns or expected_ns / 2 - slack_ns <= span_ns <= 2 * expected_ns + slack_ns

    def _is_after(self, before: Any, message: Any) -> bool:
        return _counts_on(before, message) and message.t_ns - before.pulse_t_ns[-1] <= 10 * SECOND_NS

    def _is_stale(self, message: Any, within_ns: float) -> bool:
        behind_ns = self._last.pulse_t_ns[-1] - message.pulse_t_ns[-1]
        in_step = self._is_in_step(_next_counter(self._last) - _next_counter(message), behind_ns)
        return in_step and 0 <= behind_ns <= within_ns and message.first < _next_counter(self._last)

    def _is_surely_old(self, message: Any) -> bool:
        """Over a second late, a message may be a new run's, unless its `run` or its `seq` says not."""
        into_run_ns = message.seq * len(message.pulse_t_ns) * self._interval_ns
        same_run = message.run is not None or into_run_ns > _REJOINING_NS
        return self._is_stale(message, 60 * SECOND_NS if same_run else SECOND_NS)

    def _is_small_jump(self, message: Any) -> bool:
        pause_ns = message.pulse_t_ns[-1] - self._last.pulse_t_ns[-1]
        restarted = message.first == 0 and message.seq == 0
        sound = restarted or message.first == _next_counter(self._last)
        return bool(sound and message.t_ns > self._last.pulse_t_ns[-1] and pause_ns < 60 * SECOND_NS)

    def _is_restart(self, message: Any) -> bool:
        return not _counts_on(self._last, message)

    def _update_interval(self, before: Any, message: Any) -> None:
        steps = _next_counter(message) - _next_counter(before)
        self._interval_ns = _mean_interval_ns(message) or (message.t_ns - before.pulse_t_ns[-1]) // steps


def _mean_interval_ns(pulses: wire.Pulses) -> int:
    times = pulses.pulse_t_ns
    return (times[-1] - times[0]) // max(len(times) - 1, 1)
