"""Results that a device may still be working on, and how a stage waits for them without holding the host."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, Generic, TypeAlias, TypeVar

T = TypeVar("T")


class Pending(ABC, Generic[T]):
    """A result on its way to the host."""

    @abstractmethod
    def done(self) -> bool:
        """Whether `result` would return at once."""

    @abstractmethod
    def result(self) -> T:
        """Wait for it, if need be."""


class Ready(Pending[T]):
    def __init__(self, value: T) -> None:
        self._value = value

    def done(self) -> bool:
        return True

    def result(self) -> T:
        return self._value


# A part of a stage that may pause for a device: `value = yield from part(...)`.
Pausing: TypeAlias = Generator[Pending[Any], None, T]
