"""What some counters can do beyond counting. Plans ask through these, whatever the driver."""

from typing import Any, Literal, Protocol, runtime_checkable

from qw_bluesky.entropy.tags import Tags

#: ``signal`` tags the herald and every signal detector; ``split``, the herald and two detectors
#: behind a beam splitter.
Tagging = Literal["off", "signal", "split"]
#: The longest gate to tag at once, since its tags are held in memory.
TAG_GATE_S = 1.0
#: An array's readings, each with one count for each mode. Their sums are the usual readings.
ARRAY_SIGNALS = ("mode_coincidences", "mode_singles")
#: Readings that give g2(0) without tags: the herald with both detectors, and with the second.
TRIPLE_SIGNALS = ("triples", "split_coincidences")


@runtime_checkable
class TimeTagger(Protocol):
    """A counter that can keep a gate's clicks. They never enter a document."""

    name: str
    #: A settable signal holding a `Tagging`. Its `check_value` refuses one that cannot be done.
    tagging: Any
    #: The longest dead time among the detectors, as the profile states it.
    dead_time_ns: float

    def take_tags(self) -> Tags:
        """The clicks of the gate that ended last, which the counter then forgets."""


def can_tag(counter: object, tagging: Tagging) -> bool:
    try:
        check_tagging(counter, tagging, "Tagging")
    except ValueError:
        return False
    return True


def check_tagging(counter: Any, tagging: Tagging, purpose: str) -> None:
    """Raise a ValueError unless `counter` can give the tags that `purpose` needs."""
    if not isinstance(counter, TimeTagger):
        raise ValueError(
            f"{purpose} needs time tags, and {counter.name} gives only counts. "
            "Use a counter that has them, such as tdc1, swabian or picoquant."
        )
    try:
        counter.tagging.check_value(tagging)
    except ValueError as error:
        raise ValueError(f"{purpose} is beyond {counter.name}: {error}") from None
