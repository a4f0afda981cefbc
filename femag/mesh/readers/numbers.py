"""Numbers in text files, read with checks of their counts."""

from femag.core.errors import InputError


def require_room(count: int, least: int, room: int, place: str) -> None:
    """Refuse a count of entries, of at least `least` bytes each, that `room` bytes cannot hold."""
    if not 0 <= count * least <= room:
        raise InputError(
            f"{place} announces {count} entries, which its {room} bytes cannot hold: the count "
            "is wrong, or the file is truncated"
        )
