"""A compiled scanner for the events that most producers write, with no Python object for any.

It accepts a strict subset of what the JSON reader accepts, with the same meaning: flat objects,
or an array of them, in ASCII with no escapes. It never rejects; all else is left to that reader.
Every buffer here ends in zero bytes, at which each loop stops.
"""

from vos_stream.sketch.ids import MAX_ID_BYTES
from vos_stream.sketch.jit import I64, U8, Bools, Word, inline, kernel, load64, u64

SHORTEST_EVENT = len('{"user":1,"item":1,"op":"+"}')
# The rows of `events`: the user's start and end, the item's start and end, and then this one.
_MESSAGE = 4
_DECLINED = -1


def _word(text: bytes) -> int:
    return int.from_bytes(text, "little")


_USER, _ITEM, _OP = _word(b"user"), _word(b"item"), _word(b"op")
_FOLLOW, _UNFOLLOW, _PLUS, _MINUS = _word(b"follow"), _word(b"unfollow"), _word(b"+"), _word(b"-")
_TRUE, _FALSE, _NULL = _word(b"true"), _word(b"false"), _word(b"null")


@inline
def _short(data: U8, start: int, end: int) -> Word:
    """Text of one to eight bytes as a word; zero for any other."""
    if not 0 < end - start <= 8:
        return u64(0)
    return load64(data, start) & (~u64(0) >> u64(64 - 8 * (end - start)))


@inline
def _skip_spaces(data: U8, at: int) -> int:
    byte = data[u64(at)]
    while byte <= 32 and (byte == 32 or byte == 10 or byte == 13 or byte == 9):
        at += 1
        byte = data[u64(at)]
    return at


@inline
def _skip_digits(data: U8, at: int) -> int:
    while ord("0") <= data[u64(at)] <= ord("9"):
        at += 1
    return at


@inline
def _string_end(data: U8, at: int) -> int:
    """The closing quote of the plain string that starts after `at`."""
    at += 1
    while 32 <= data[u64(at)] < 127 and data[u64(at)] != ord('"') and data[u64(at)] != ord("\\"):
        at += 1
    return at if data[u64(at)] == ord('"') else _DECLINED


@inline
def _integer_end(data: U8, at: int) -> int:
    first = at + int(data[at] == ord("-"))
    end = _skip_digits(data, first)
    usual = 0 < end - first <= 40 and (data[first] != ord("0") or end - at == 1)
    return end if usual else _DECLINED


@inline
def _ignored_end(data: U8, at: int) -> int:
    """The end of an unknown field's number, boolean or null."""
    if _short(data, at, at + 4) == u64(_TRUE) or _short(data, at, at + 4) == u64(_NULL):
        return at + 4
    if _short(data, at, at + 5) == u64(_FALSE):
        return at + 5
    end = _integer_end(data, at)
    if end != _DECLINED and data[end] == ord(".") and _skip_digits(data, end + 1) > end + 1:
        return _skip_digits(data, end + 1)
    return end


@inline
def _event_end(data: U8, at: int, events: I64, follows: Bools, index: int) -> int:
    """Read the object at `at` into `events[:, index]`, and return where it ends."""
    if data[at] != ord("{"):
        return _DECLINED
    seen = 0
    while True:
        at = _skip_spaces(data, at + 1)
        end = _string_end(data, at) if data[at] == ord('"') else _DECLINED
        if end == _DECLINED:
            return _DECLINED
        name = _short(data, at + 1, end)
        field = 1 if name == u64(_USER) else 2 if name == u64(_ITEM) else 4 * (name == u64(_OP))
        at = _skip_spaces(data, end + 1)
        if data[at] != ord(":") or seen & field:
            return _DECLINED
        seen |= field

        start = _skip_spaces(data, at + 1)
        is_string = int(data[start] == ord('"'))
        if is_string:
            end = _string_end(data, start)
        else:
            end = _integer_end(data, start) if field else _ignored_end(data, start)
        start += is_string
        if end == _DECLINED or (field and not 0 < end - start <= MAX_ID_BYTES):
            return _DECLINED
        if field == 4:
            op = _short(data, start, end)
            follows[index] = op == u64(_FOLLOW) or op == u64(_PLUS)
            if not (follows[index] or op == u64(_UNFOLLOW) or op == u64(_MINUS)):
                return _DECLINED
        elif field:
            events[2 * field - 2, index], events[2 * field - 1, index] = start, end

        at = _skip_spaces(data, end + is_string)
        if data[at] != ord(","):
            return at + 1 if data[at] == ord("}") and seen == 7 else _DECLINED


@kernel
def scan(data: U8, starts: I64, ends: I64, events: I64, follows: Bools, declined: Bools) -> int:
    """Read each message `data[starts[i]:ends[i]]`, or decline it whole. Returns the events read.

    Reading may run on into the next message, which fails the final check on where it ended.
    """
    count = 0
    for message in range(len(starts)):
        before = count
        at = _skip_spaces(data, starts[message])
        is_array = data[at] == ord("[")
        if is_array:
            at = _skip_spaces(data, at + 1)
        while at != _DECLINED:
            at = _event_end(data, at, events, follows, count) if at < ends[message] else _DECLINED
            if at != _DECLINED:
                events[_MESSAGE, count] = message
                count += 1
                at = _skip_spaces(data, at)
                if not is_array:
                    break
                if data[at] == ord("]"):
                    at = _skip_spaces(data, at + 1)
                    break
                at = _skip_spaces(data, at + 1) if data[at] == ord(",") else _DECLINED
        declined[message] = at != ends[message]
        if declined[message]:
            count = before
    return count
