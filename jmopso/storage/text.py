"""Text on its way to and from spreadsheets."""

import codecs
import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1251",
    "cp1250",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
    "cp1253",
    "cp1254",
    "mac-roman",
)


def losslessly(data: bytes, known: Iterable[str]) -> tuple[str, str]:
    """The text, and a codec that writes it back unharmed, under "surrogateescape".

    A code page is taken only where it spells some of the `known` texts. Other stray bytes stay as they are.
    """
    if data.startswith(tuple(_MARKS)) or data.rstrip(b"\0").count(0) > len(data) / 4:
        return decoded(data), "utf-8"
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig"), "utf-8"
    words = {word.casefold() for word in known if not word.isascii()}
    readings = {"utf-8": data.decode("utf-8-sig", "surrogateescape")}
    for codec in _CODE_PAGES if words else ():
        with contextlib.suppress(UnicodeError):
            if (text := data.decode(codec, "surrogateescape")).encode(codec, "surrogateescape") == data:
                readings[codec] = text
    codec = max(readings, key=lambda codec: sum(map(readings[codec].casefold().__contains__, words)))
    return readings[codec], codec


def encoded(text: str, codec: str) -> bytes:
    """The reverse of `losslessly`. A character that the codec lacks is written as an escape."""
    try:
        return text.encode(codec, "surrogateescape")
    except UnicodeEncodeError:
        parts = re.split("([\udc80-\udcff]+)", text)
        errors = itertools.cycle(["backslashreplace", "surrogateescape"])
        return b"".join(part.encode(codec, next(errors)) for part in parts)


def decoded(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data and data.count(0) > len(data) / 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig")
    text = data.decode("utf-8-sig", "surrogateescape")
    strays = re.findall("[\udc80-\udcff]", text)
    if 3 * len(strays) <= len(re.findall("[^\x00-\x7f]", text)):  # UTF-8, but for slips
        return re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) - 0xDC00), text)
    # Numbers and separators are the same in every code page, so a wrong guess can only garble labels.
    # Japanese has its non-ASCII bytes in runs; Western text has them alone, or paired inside a word.
    high = re.sub(rb"(?<![\x80-\xff])[A-Za-z][\x80-\xff]{2}(?=[a-z])", b"\x80 \x80", data)
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{2,}", high)))
    is_japanese = 2 * in_runs > len(re.findall(rb"[\x80-\xff]", high))
    try:
        return data.decode("cp932" if is_japanese else "cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def cleaned(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return cell.strip(" \t\0\ufeff\u200b\x1a")


def as_text(cell: str) -> str:
    """Text that a spreadsheet would run as a formula, or strip of a quote, gets a leading quote."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@", "'")) else cell
