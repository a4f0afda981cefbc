"""Caches that one module keeps for another module's objects. Losing one changes no result."""

from collections.abc import Callable


class Attached[T]:
    """One value for each owner, which lives as long as its owner does.

    A `WeakKeyDictionary` would never let go of a value that refers to its key, as an operator does
    to its mesh. So the value is stored on the owner, under a name that only this slot knows.
    """

    def __init__(self, name: str) -> None:
        self._key = f"attached: {name}"

    def get(self, owner: object) -> T | None:
        """Return the owner's value, if it has one."""
        value: T | None = vars(owner).get(self._key)
        return value

    def set(self, owner: object, value: T | None) -> None:
        """Give the owner a value, or take it away."""
        vars(owner)[self._key] = value

    def of(self, owner: object, make: Callable[[], T]) -> T:
        """Return the owner's value, which is made at the first call."""
        if (value := self.get(owner)) is None:
            self.set(owner, value := make())
        return value
