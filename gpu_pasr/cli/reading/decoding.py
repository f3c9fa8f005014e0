"""From the bytes of a text file to its characters."""

import codecs
import re

from gpu_pasr._core.warnings import warn

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = "[\udc80-\udcff]"  # what surrogateescape leaves of a byte that is not UTF-8
_REMEDY = "Name its encoding with --encoding (such as cp1250, cp1251, gbk or shift_jis)"


def decode(data: bytes, source: str, encoding: str | None) -> str:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8 or Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    encoding = marked or encoding or _unmarked_utf16(data[:2000])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
        if encoding is not None:
            raise ValueError(
                f"{source}, line {line} is not valid {encoding}. Save it as UTF-8; note that "
                "--encoding applies to every file in a command."
            ) from None
        text = _decode_western(data, source, line)
    # Left by fixed-width exports, by joining marked files, and by DOS at the end of a file.
    return text.replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 by the zero that is every second byte of its ASCII characters."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_western(data: bytes, source: str, line: int) -> str:
    """Read bytes that are not UTF-8 as Windows-1252, unless they look like another script."""
    if re.search(rb"[\x01-\x08]", data[:2000]):
        raise ValueError(f"{source} is not a CSV, TSV, Excel, JSON or Parquet file.")
    partial = data.decode("utf-8", "surrogateescape")
    refusal = ValueError(f"{source}, line {line} is neither UTF-8 nor Western text. {_REMEDY}.")
    n_undecoded = len(re.findall(_UNDECODED, partial))
    # Western words have an accent here and there; in other scripts every byte is a high one.
    for run in re.finditer(rb"[\x80-\xff]{4,}", data):
        if len(re.findall(_UNDECODED, run[0].decode("utf-8", "surrogateescape"))) > 1:
            raise refusal
    try:
        if len(re.findall("[^\0-\x7f]", partial)) >= 2 * n_undecoded:  # UTF-8 with a few slips
            text = re.sub(_UNDECODED, lambda byte: _as_cp1252(byte[0]), partial)
        else:
            text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise refusal from None
    example = _as_cp1252(re.findall(rf"[A-Za-z]{{0,20}}{_UNDECODED}[A-Za-z]{{0,20}}", partial)[0])
    warn(
        f"{source} is not UTF-8 and was read as Windows-1252, so line {line} has {example!r}. "
        f"{_REMEDY} if that is wrong."
    )
    return text


def _as_cp1252(escaped: str) -> str:
    return escaped.encode("utf-8", "surrogateescape").decode("cp1252")
