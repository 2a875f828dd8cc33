"""Counts the messages and pulses that cannot be used, and alerts to each kind."""

from collections import Counter

from onboard import wire
from onboard._text.escaping import printable
from onboard.pipeline._alerts import AlertLog, log
from onboard.pipeline._no_image import NO_PULSES, WITHHELD
from onboard.pipeline._statistics import INPUT_LOSSES, Counters
from onboard.wire._messages import SECOND_NS

_UNUSABLE_NS = 3 * SECOND_NS // 2  # a late joiner waits a second for the next `radar`
_PAUSE_NS = 2 * SECOND_NS
_MOST_REFUSED_BATCHES, _LONGEST_TEXT = 20, 300
_UNUSABLE = {
    "undescribed": f"{WITHHELD} while no `radar` message describes the pulses",
    "receivers": f"{WITHHELD} while `radar` and `pulses` disagree on the number of receivers",
    "before_1970": f"{WITHHELD} while --time-offset puts the pulses before 1970",
}


class InputAccounts:
    """`dropped` counts, by cause, the messages that were left out as no loss."""

    def __init__(self, alerts: AlertLog) -> None:
        self._alerts = alerts
        self.lost, self.dropped, self._refused = Counter[str](), Counter[str](), Counter[str]()
        self._advice: dict[str, str] = {}  # from the first refusal of each cause, and of each topic
        self._unusable: tuple[str, int] | None = None  # why the last pulses were lost, and since when
        self._without_pulses_ns: dict[str, tuple[int, int]] = {}  # each other topic's span since then
        self._refused_batches = 0  # in a row
        self._came = self._used = False

    @property
    def without_pulses_s(self) -> float:
        """For how long only other topics have come."""
        return max((last - first for first, last in self._without_pulses_ns.values()), default=0) / 1e9

    def totals(self) -> Counters:
        return {
            "lost_by_cause": dict(self.lost),
            "messages_refused": self._refused.total(),
            "refused_by_cause": dict(self._refused),
            "messages_dropped": self.dropped.total(),
            "dropped_by_cause": dict(self.dropped),
        }

    def pulses_came(self) -> None:
        self._without_pulses_ns.clear()
        self._came, self._refused_batches = True, 0

    def pulses_used(self) -> None:
        self._unusable, self._used = None, True

    def other_came(self, message: wire.Message) -> None:
        first_ns, last_ns = self._without_pulses_ns.get(message.topic, (message.t_ns, message.t_ns))
        jumped = abs(message.t_ns - last_ns) > _PAUSE_NS
        self._without_pulses_ns[message.topic] = message.t_ns if jumped else first_ns, message.t_ns

    def refuse(self, cause: str, text: str) -> None:
        """`text` begins with the topic."""
        self._refused[cause] += 1
        count, text = self._refused.total(), printable(text[:_LONGEST_TEXT])
        if (count <= 100 or count & (count - 1) == 0) and not self._alerts.quiet:  # a flood must not fill it
            log.warning("refused a message (%d so far): %s", count, text)
        advice, topic = f"mend the sender, beginning with {text}", text.partition(":")[0]
        self._alerts.add(
            f"some messages are {cause}, and are left out", self._advice.setdefault(cause, advice)
        )
        if cause == "malformed" and topic in ("radar", "pulses"):
            self._advice.setdefault(topic, advice)
        if cause == "malformed" and topic == "pulses":
            self._without_pulses_ns.clear()
            self._refused_batches += 1
            if self._refused_batches >= _MOST_REFUSED_BATCHES:
                self._alert_to_refused_pulses()

    def lose(self, cause: str, pulses: int, since_ns: int | None) -> None:
        self.lost[cause] += pulses
        if cause in INPUT_LOSSES:
            self._alerts.add(*INPUT_LOSSES[cause], since_ns=since_ns)

    def unusable(self, cause: str, t_ns: list[int]) -> None:
        """Take note of lost pulses that came whole, and say so if none can be used for long."""
        if self._unusable is None or self._unusable[0] != cause or t_ns[0] < self._unusable[1]:
            self._unusable = cause, t_ns[0]
        elif t_ns[-1] - self._unusable[1] > _UNUSABLE_NS:
            self._alert_to_unusable(cause)

    def finish(self) -> None:
        """Say why no pulse was used, if none was."""
        if self._used:
            return
        if self._unusable:
            self._alert_to_unusable(self._unusable[0])
        elif self._refused_batches:
            self._alert_to_refused_pulses()
        elif not self._came:
            self._alerts.add(f"{WITHHELD}, since no pulses came", NO_PULSES[1])

    def _alert_to_refused_pulses(self) -> None:
        self._alerts.add(f"{WITHHELD} while all pulses are refused", self._advice["pulses"])

    def _alert_to_unusable(self, cause: str) -> None:
        refusal = self._advice.get("radar") if cause == "undescribed" else None
        self._alerts.add(_UNUSABLE[cause], refusal or INPUT_LOSSES[cause][1])
