"""A file as blocks of UTF-8 lines, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack

import pyarrow as pa
from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers.text import limits

BLOCK = 4 << 20  # characters
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def blocks(system: fs.FileSystem, path: str, name: str, encoding: str | None) -> Iterator[bytes]:
    """Whole lines, each ended by a line feed.

    Bytes that are not text in the encoding pass through, so that they matter only in a column that is used.
    """
    with ExitStack() as stack:
        try:
            file = stack.enter_context(system.open_input_file(path))
            stream = _decompressed(file, name, stack)
            encoding = _detect_encoding(stream.peek(4096)[:4096], name, encoding)
            text = io.TextIOWrapper(stream, encoding, "surrogateescape")
            line = 1
            while block := text.read(BLOCK):
                line += block.count("\n")
                begun = len(block) - block.rfind("\n") - 1
                block += _rest_of_line(text, begun, f"{name}, line {line}")
                line += 1
                # Joined files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
                block = block.replace("\ufeff", "").rstrip("\x1a")
                yield (block if block.endswith("\n") else block + "\n").encode(errors="surrogateescape")
        except UnicodeError:
            raise SketchError(f"{name} is not {encoding} text, or is cut short: pass the right --encoding") from None
        except _DAMAGE as error:
            raise SketchError(f"cannot read {name}: {error}") from None


def _rest_of_line(text: io.TextIOWrapper, begun: int, place: str) -> str:
    room = limits.LINE_LENGTH - begun
    rest = text.readline(room + 1)
    if len(rest) > room and not rest.endswith("\n"):
        raise SketchError(
            f"{place}: the line is longer than the limit of {limits.LINE_LENGTH:,} characters; "
            "CSV and JSON Lines have one row a line"
        )
    return rest


def _decompressed(file: pa.NativeFile, name: str, stack: ExitStack) -> io.BufferedReader:
    magic = file.read(10)
    file.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        file = gzip.GzipFile(fileobj=file, mode="rb")
    elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        file = bz2.BZ2File(file)
    elif magic.startswith(b"\xfd7zXZ"):
        file = lzma.LZMAFile(file)  # noqa: SIM115
    elif magic.startswith(b"\x28\xb5\x2f\xfd"):
        file = pa.CompressedInputStream(file, "zstd")
    elif magic.startswith(b"\x04\x22\x4d\x18"):
        file = pa.CompressedInputStream(file, "lz4")
    elif magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [member for member in archive.namelist() if not (member.endswith("/") or "__MACOSX/" in member)]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            raise SketchError(f"{name} is a workbook or a document: save it as CSV")
        if len(members) != 1:
            raise SketchError(f"{name} is an archive of {len(members)} files: unpack it")
        file = archive.open(members[0])
    elif magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise SketchError(f"{name} is a workbook or a document: save it as CSV")
    return stack.enter_context(io.BufferedReader(file))


def _detect_encoding(head: bytes, name: str, given: str | None) -> str:
    marked = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)
    if marked or (given and given != "utf-16"):
        return marked or str(given)
    even, odd = head[::2].count(0), head[1::2].count(0)
    if min(even, odd) * 4 > max(even, odd) > len(head) // 64:
        raise SketchError(f"{name} is not Parquet, nor text in an encoding that can be told: pass --encoding if it is")
    # UTF-16 with no mark has a zero in each ASCII character.
    if given or max(even, odd) > len(head) // 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
