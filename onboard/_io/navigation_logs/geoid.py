"""What is added to a height above sea level to make it one above the ellipsoid."""

from collections.abc import Callable

_MODELS_DIFFER_M = 15.0  # a receiver's is a coarse table


def geoid_m(stated_m: float | None, typed_m: float | None, note: Callable[[str], None]) -> float:
    """The receiver's own, or else --geoid-offset. One with no model of the geoid states none, or 0."""
    if stated_m:
        if typed_m is not None and abs(typed_m - stated_m) > _MODELS_DIFFER_M:
            note(
                f"the receiver states the geoid's height, and that is used for its fixes, not the "
                f"{typed_m:g} m of --geoid-offset, which is far from it: check the flag and its sign"
            )
        return stated_m
    if typed_m is None:
        note(
            f"the receiver gives heights above sea level but {'0 for' if stated_m == 0 else 'not'} the "
            "geoid's height, so they may be 100 m off the ellipsoid's: give --geoid-offset"
        )
    elif typed_m and stated_m == 0:
        note(
            f"the receiver gives 0 for the geoid's height, so the {typed_m:g} m of --geoid-offset is "
            "added: if its heights are above the ellipsoid already, leave the flag out"
        )
    return typed_m or 0.0
