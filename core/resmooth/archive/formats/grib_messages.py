"""Finds the messages in a GRIB file, and the fields in a message. ecCodes decodes them."""

from collections.abc import Iterator

from resmooth import limits
from resmooth.archive.formats.byte_ranges import ByteRanges

_LONGEST_GAP = 512
"""For padding and a bulletin's heading. A longer one is what is left of a damaged message."""


def messages(file: ByteRanges) -> Iterator[tuple[int, bytes]]:
    """Each with its offset. Unlike ecCodes, this does not pass over a damaged one."""
    at, size = 0, file.size()
    while at < size:
        window = file.read(at, min(_LONGEST_GAP, size - at)).tobytes()
        if not (rest := window.lstrip(b"\0")).startswith(b"GRIB") and len(rest) < len(window):
            at += len(window) - len(rest)
            continue
        gap, found, _ = window.partition(b"GRIB")
        if b"7777" in gap[-8:] or (not found and (len(gap) > 16 or gap.startswith(b"G"))):
            raise ValueError(f"there is no whole GRIB message at byte {at:,}")
        if not found:
            return
        at += len(gap)
        if not 16 < (length := _length(file, at)) <= min(size - at, limits.CHUNK_BYTES):
            raise EOFError(f"the message at byte {at:,} is cut short")
        if not (message := file.read(at, length).tobytes()).endswith(b"7777"):
            raise ValueError(f"the message at byte {at:,} does not end where it should")
        yield at, message
        at += length


def _length(file: ByteRanges, start: int) -> int:
    def number(at: int, width: int) -> int:
        return int.from_bytes(file.read(start + at, width).tobytes())

    head = file.read(start, 16).tobytes()
    if head[7] != 1:
        return int.from_bytes(head[8:])
    if (length := int.from_bytes(head[4:7])) < 1 << 23:
        return length
    # ECMWF counts a long message in units of 120 bytes, and puts the excess in the data's length.
    at = 8
    for _ in range(1 + (head[15] & 0xC0).bit_count()):
        at += number(at, 3)
    excess = number(at, 3)
    return (length - (1 << 23)) * 120 - excess + 4 if excess < 120 else length


def fields(message: bytes) -> list[bytes]:
    """Each as a message of its own. NCEP puts both components of the wind in one."""
    if message[7] == 1:
        return [message]
    view, at, bitmap = memoryview(message), 16, None
    sections: dict[int, memoryview] = {}
    found = []
    while at < len(message) - 4:
        section = view[at : at + int.from_bytes(view[at : at + 4])]
        at, kind = at + len(section), section[4]
        if kind == 6 and section[5] == 0:
            bitmap = section
        sections[kind] = bitmap if kind == 6 and section[5] == 254 and bitmap else section
        if kind == 7:
            body = b"".join(sections[number] for number in sorted(sections))
            found.append(b"".join([view[:8], (len(body) + 20).to_bytes(8), body, b"7777"]))
    return found
