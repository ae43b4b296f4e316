"""A watch on the columns that are not read, for signs that a row is not a plain follow."""

import re
import shlex
from collections.abc import Iterable

from vos_stream.errors import quoted
from vos_stream.files.columns import is_measure, plain_name
from vos_stream.files.options import NO_COLUMN, FileOptions
from vos_stream.files.problems import Tell, WrongLayoutError

UNDIRECTED = "the graph is declared undirected. Give --undirected to read each edge both ways"


def _opposites(pairs: str) -> dict[str, str]:
    return {pair.split("/")[1]: pair.split("/")[0] for pair in pairs.split()}


# What ends an edge, and what would then begin one.
_FLAGS = _opposites("true/false t/f yes/no y/n on/off 1/0 1/-1")
ENDINGS = _opposites(
    "followed/unfollowed subscribed/unsubscribed add/remove added/removed insert/delete "
    "created/deleted add/del join/leave joined/left like/unlike liked/unliked star/unstar "
    "friend/unfriend active/inactive active/cancelled active/canceled active/ended i/d"
)
_BEGINNINGS = {"follow", "subscribe", "create", "inserted", *ENDINGS.values()} - {"i"}
_ALL_FLAGS = {"+1", *_FLAGS, *_FLAGS.values()}
UNSET = {"", "null", "none", "nan", "nat", "na", "n/a", r"\n", "-", *_FLAGS}

_NAMES_A_KIND = re.compile(r".*(status|state|type|kind|change|verb|operation|action)")
_NAMES_A_LIVE_EDGE = re.compile(
    r"(is|still)?(follow(s|ed|ing)?|subscribed|member|active|enabled|live|current|added)"
    r"|status|state|delta|diff"
)
_NAMES_AN_END = re.compile(
    r"(is)?(deleted|removed|unfollow(ed)?|unsubscribed|cancell?ed|inactive)(at|on|date|time)?"
)
_FEW_WORDS = 6
_EDGES_REMEMBERED = 50_000


def names_an_end(name: str) -> bool:
    return _NAMES_AN_END.fullmatch(plain_name(name)) is not None


class _Column:
    def __init__(self, label: str | int) -> None:
        name = plain_name(label) if isinstance(label, str) else ""
        self.kind = _NAMES_A_KIND.fullmatch(name) is not None
        self.live = _NAMES_A_LIVE_EDGE.fullmatch(name) is not None
        self.ends = names_an_end(name)
        # Its values, for as long as they are a few words or flags, as operations are.
        self.words: set[str] | None = None if is_measure(str(label)) else set()


class UnreadColumns:
    """Operations show by their words, by their column's name, or by changing on one edge."""

    def __init__(self, options: FileOptions, unfollows: set[str], warn: Tell) -> None:
        self._options = options
        self._unfollows = unfollows - {"-"}  # which is also how people write "nothing here"
        self._warn = warn
        self._columns: dict[str | int, _Column] = {}
        self._first_words: dict[int, str] = {}

    def ignores(self, label: str | int, numbers: list[str]) -> bool:
        """Whether `check` would make nothing of these numbers."""
        column = self._columns.get(label)
        settled = column is not None and column.words is None and not column.ends
        return settled and self._unfollows.isdisjoint(numbers)

    def check(self, edge: tuple[str, str], cells: Iterable[tuple[str | int, object]]) -> None:
        """`cells` are labelled by their column's name, or else by its number."""
        for label, value in cells:
            if isinstance(value, dict):
                self.check(edge, ((f"{label}.{name}", one) for name, one in value.items()))
                continue
            word = str(value).strip().lower()
            if word == "undirected" and not self._options.undirected:
                self._warn(UNDIRECTED)
            elif self._options.op_column != NO_COLUMN and value is not None and word:
                self._check(edge, label, word)

    def _check(self, edge: tuple[str, str], label: str | int, word: str) -> None:
        if (column := self._columns.get(label)) is None:
            column = _Column(label)
            if len(self._columns) < 1000:  # JSON can bring new names without end
                self._columns[label] = column
        if word in self._unfollows:
            raise WrongLayoutError(stray_operations(label))
        if column.ends and word not in UNSET:
            raise WrongLayoutError(_marks_deleted(label, word, column.words or set()))
        if (words := column.words) is None:
            return
        words.add(word)
        if len(words) > _FEW_WORDS or not (word in _ALL_FLAGS or word.replace("_", "").isalpha()):
            column.words = None
            return
        if (column.live and word in _FLAGS) or (
            word in ENDINGS and ((column.kind and word != "d") or words & _BEGINNINGS)
        ):
            raise WrongLayoutError(stray_operations(label, words, word))
        key = hash((edge, label))
        if len(self._first_words) < _EDGES_REMEMBERED:
            self._first_words.setdefault(key, word)
        if (first := self._first_words.get(key, word)) != word and not column.ends:
            ending = first if first in _FLAGS or first in ENDINGS else word
            if column.kind or isinstance(label, int) or ending in _FLAGS or ending in ENDINGS:
                raise WrongLayoutError(stray_operations(label, words, ending))
            self._warn(f"an edge comes twice, and {stray_operations(label, words, ending)}")
            column.words = None


def stray_operations(label: str | int, words: Iterable[str] = (), ending: str = "") -> str:
    return (
        f"column {quoted(label)} seems to hold operations. Give --op-column {quoted(label)}"
        f"{value_options(words, ending) if ending else ''} to use it, or --op-column {NO_COLUMN} "
        "to read every row as a follow"
    )


def value_options(words: Iterable[str], ending: str) -> str:
    """The options that make `ending` an unfollow and the other `words` follows."""
    opposite = (_FLAGS | ENDINGS).get(ending, "WORD")
    follows = ",".join(sorted(set(words) - {ending}) or [opposite])
    return f" --follow-value {shlex.quote(follows)} --unfollow-value {shlex.quote(ending)}"


def _marks_deleted(label: str | int, word: str, words: set[str]) -> str:
    remedy = f"--deleted-column {quoted(label)} to leave out the rows where it is set"
    if unset := next((off for off, on in _FLAGS.items() if on == word), None):
        log = f"--op-column {quoted(label)}{value_options(words or [unset], word)}"
        remedy = f"{log} if the rows are a log of changes, {remedy}"
    return (
        f"column {quoted(label)} seems to mark edges that have ended. Give {remedy}, or "
        f"--op-column {NO_COLUMN} to read every row as a follow"
    )
