"""Products that wait for the disk."""

from collections import deque

from onboard import wire

_LIMIT_BYTES = 64 << 20
_OVERHEAD_BYTES = 4000


def _array_bytes(product: wire.Message) -> int:
    return getattr(getattr(product, "array", None), "nbytes", 0)


class Backlog:
    """A bounded queue, which one thread may fill while another empties it."""

    def __init__(self) -> None:
        self._products: deque[wire.Message] = deque()
        self._added_bytes = self._removed_bytes = 0
        self._strips: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self._products)

    @property
    def full(self) -> bool:
        return self._held_bytes > _LIMIT_BYTES

    @property
    def _held_bytes(self) -> int:
        return self._added_bytes - self._removed_bytes

    def add(self, product: wire.Message, *, force: bool = False) -> bool:
        """Returns False if there is no room. Records have some of their own, and a new grid always fits."""
        if isinstance(product, wire.Grid):
            if product.strip in self._strips:
                return True
            self._strips.add(product.strip)
        elif not force and self._held_bytes > _LIMIT_BYTES * (1 if _array_bytes(product) else 1.25):
            return False
        self._added_bytes += _OVERHEAD_BYTES + _array_bytes(product)
        self._products.append(product)
        return True

    @property
    def first(self) -> wire.Message:
        return self._products[0]

    def pop(self) -> wire.Message:
        product = self._products.popleft()
        self._removed_bytes += _OVERHEAD_BYTES + _array_bytes(product)
        return product
