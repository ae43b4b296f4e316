"""The bytes of a file or of standard input, decompressed. Content decides, never the name."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import zstandard

from vos_stream.files.problems import BadFileError

CHUNK_BYTES = 1 << 16
_HEAD_BYTES = 512
_MAX_LAYERS = 3
# zstandard cannot cap its output, and a byte of input may expand 32,768 times.
_ZSTD_STEP = 256

_NOT_READ = {
    rb"\x89VOS": "a saved sketch, which does not hold the edges that it was made of",
    rb"PK\x03\x04": "a ZIP archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it and give the edge file inside",
    rb"Obj\x01": "an Avro container. Export it as CSV, JSON Lines or Parquet",
    rb"SQLite format 3\x00": "an SQLite database. Export the table as CSV",
    rb"(?im)(^[%#c/].*\n|\s)*+(\*(vertices|network) |p (sp|edge) [0-9]+ [0-9]|(creator .*\s+)?"
    rb"(strict )?(di)?graph\s*(\S+\s*)?[\[{]\s)": "Pajek, DIMACS, GML or DOT. Export an edge list",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`",
    rb"(?i)\s*<(\?xml|!doctype|html)": "XML or a web page. Give an edge list or JSON Lines",
}

Chunks = Iterator[bytes]


class _ChunkStream(io.RawIOBase):
    def __init__(self, chunks: Chunks) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def as_stream(chunks: Chunks) -> io.BufferedReader:
    return io.BufferedReader(_ChunkStream(chunks), CHUNK_BYTES)


def unpack(chunks: Chunks) -> tuple[bytes, Chunks]:
    """The first bytes of the content, and all of it, with any compression undone."""
    for _ in range(_MAX_LAYERS):
        head, chunks = _peek(chunks)
        for magic, (name, decompress) in _COMPRESSIONS.items():
            if re.match(magic, head):
                chunks = _checked(name, decompress(as_stream(chunks)))
                break
        else:
            for magic, what in _NOT_READ.items():
                if re.match(magic, head):
                    raise BadFileError(f"this is {what}")
            return head, chunks
    raise BadFileError("it is compressed several times over. Decompress it first")


def _peek(chunks: Chunks) -> tuple[bytes, Chunks]:
    head = b""
    for chunk in chunks:  # a pipe may deliver a byte at a time
        head += chunk
        if len(head) >= _HEAD_BYTES:
            break
    return head[:_HEAD_BYTES], chain([head], chunks)


def _checked(name: str, chunks: Chunks) -> Chunks:
    try:
        yield from chunks
    except EOFError:
        raise BadFileError(f"the {name} data is cut short. Copy the file again") from None
    except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        if isinstance(error, OSError) and error.errno:  # the disk's fault, not the content's
            raise
        raise BadFileError(f"the {name} data is damaged ({error}). Copy the file again") from None


def _standard(opener: Callable[..., Any], stream: io.BufferedReader) -> Chunks:
    with opener(stream) as file:
        yield from iter(partial(file.read1, CHUNK_BYTES), b"")


def _zstd(stream: io.BufferedReader) -> Chunks:
    """Frame by frame, because zstandard's own reader takes a truncated file for a whole one."""
    decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)  # allows `zstd --long`
    data = stream.read(_ZSTD_STEP)
    while data:
        frame = decompressor.decompressobj()
        yield frame.decompress(data)
        while not frame.eof:
            if not (data := stream.read(_ZSTD_STEP)):
                raise EOFError
            yield frame.decompress(data)
        data = frame.unused_data or stream.read(_ZSTD_STEP)


_COMPRESSIONS: dict[bytes, tuple[str, Callable[[io.BufferedReader], Chunks]]] = {
    rb"\x1f\x8b": ("gzip", partial(_standard, gzip.open)),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": ("bzip2", partial(_standard, bz2.open)),
    rb"\xfd7zXZ\x00": ("xz", partial(_standard, lzma.open)),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": ("zstd", _zstd),
}
