"""What surrounds a table's cells: a preamble that declares things, borders, attributes.

Each becomes a reading option or is taken off the lines, so that what is left is a plain table.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

from vos_stream.files.cells import BLANKS, COMMENT_MARKS, RULER
from vos_stream.files.options import FileOptions
from vos_stream.files.problems import BadFileError, Tell
from vos_stream.files.text import Line
from vos_stream.files.unread import UNDIRECTED

_UNDIRECTED = re.compile(r"(?i)^%\s*sym\b|^%%MatrixMarket.*(symmetric|hermitian)|\bundirected\b")
_DYNAMIC = re.compile(r"%\s*(a?sym|bip)\s+dynamic\b")
_ATTRIBUTES = re.compile(r"""(?<=\S)[\s,;|]\{(?!.*['"]unfollow)('[^']*': .*)?\}\s*$""")
_LABELLED = re.compile(r"^\s*([^\s,:]+):(\s|$)")
_BAR = re.compile(r"(?<!\\)\||[│┃┆║]")
_DASHES = re.compile(r"[-=─━═]+")
_ROW_COUNT = re.compile(r"[│\s]*[0-9]+ rows?( in set.*| selected\.?| +[0-9]+ columns)?[│\s]*")
_TOP_LINES = 20

Strip = Callable[[Line], Line]


def unframe(
    sample: Sequence[Line], options: FileOptions, warn: Tell
) -> tuple[FileOptions, Strip | None]:
    """The options that these first lines imply, and what to do to every line, if anything."""
    filled = [(number, text) for number, text in sample if text.strip()]
    rows = [line for line in filled if not line[1].lstrip().startswith(COMMENT_MARKS)]
    if not rows:
        return options, None
    preamble = [text.strip() for number, text in filled if number < rows[0][0]]
    if any(map(_UNDIRECTED.search, preamble)) and not options.undirected:
        warn(UNDIRECTED)
    dynamic = any(map(_DYNAMIC.match, preamble)) and len(rows[0][1].split()) > 2
    if dynamic and options.op_column is None and options.deleted_column is None:
        options = replace(options, op_column=3, follow_value="+1,1", unfollow_value="-1")

    if preamble and preamble[0].lower().startswith("%%matrixmarket"):
        if "coordinate" not in preamble[0].lower():
            raise BadFileError("this Matrix Market file is dense. Save it in coordinate format")
        sizes = rows[0][0]
        options = replace(options, comments=True, header=False, separator=BLANKS)
        return options, lambda line: line if line[0] > sizes else (line[0], "")
    if options.adjacency and all(_LABELLED.match(text) for _, text in rows):  # ann: cats, dogs
        options = replace(options, separator=BLANKS)
        return options, lambda line: (line[0], _LABELLED.sub(r"\1 ", line[1]).replace(", ", " "))
    if sum(_ATTRIBUTES.search(text) is not None for _, text in rows) * 2 > len(rows):
        bare = (_ATTRIBUTES.sub("", text) for _, text in rows)
        if all(re.search(r"[\s,;|]", text.strip()) for text in bare):  # else `{}` is the item
            return options, lambda line: (line[0], _ATTRIBUTES.sub("", line[1]))
    return _drawn(filled[:_TOP_LINES], options)


def _drawn(top: list[Line], options: FileOptions) -> tuple[FileOptions, Strip | None]:
    """A table drawn for people, whose ruler shows where the columns are and what is the header."""
    rulers = [index for index, (_, text) in enumerate(top) if RULER.fullmatch(text)]
    ruler = next((index for index in rulers if len(_DASHES.findall(top[index][1])) > 1), None)
    if ruler is None:
        return options, None
    bordered = ruler + 1 < len(top) and re.match(r"\s*[+┌┏╔╭]", top[ruler][1]) is not None
    first = ruler + 1 if bordered else max(ruler - 1, 0)
    number, text = top[first]
    # Under the names there may be a line or two of types.
    boxed = "│" in text
    inner = [i for i in rulers if first < i <= first + (3 if boxed else 1) and i + 1 < len(top)]
    below = next((i for i in inner if not boxed or top[i][1].lstrip()[0] in "├╞┡"), None)
    types = range(number + 1, top[below][0] if below else 0)

    cut: Callable[[str], list[str]]
    above = [line for _, line in top[:first] if not RULER.fullmatch(line) and line[0] not in "#%"]
    if _BAR.search(text) and not any(map(_BAR.search, above)):
        cut = partial(_between_bars, outer=_BAR.match(text.lstrip()) is not None)
    elif re.fullmatch(r"[-= ]+", top[ruler][1]) and not above and re.search(r"[^\W\d]", text):
        cut = partial(_aligned, starts=[run.start() for run in _DASHES.finditer(top[ruler][1])])
    else:  # the ruler only divides the rows of a plain table
        return options, None

    def strip(line: Line) -> Line:
        at, text = line
        if at in types or RULER.fullmatch(text) or _ROW_COUNT.fullmatch(text):
            return at, ""
        if at < number or text.startswith(("# ", "% ")):
            return line
        return at, "\t".join(cut(text))

    header = True if below and options.header is None else options.header
    return replace(options, separator="\t", header=header), strip


def _between_bars(text: str, outer: bool) -> list[str]:
    cells = [cell.strip().replace(r"\|", "|") for cell in _BAR.split(text)]
    return cells[1:] if outer and not cells[0] else cells


def _aligned(text: str, starts: list[int]) -> list[str]:
    """Cut where the ruler's dashes begin, unless wide characters or long cells have moved them."""
    if text.isascii() and all(text[at - 1 : at] in ("", " ") for at in starts[1:]):
        return [text[a:b].strip() for a, b in pairwise([0, *starts[1:], len(text)])]
    return re.split(r" {2,}" if "  " in text.strip() else " ", text.strip())
