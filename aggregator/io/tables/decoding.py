"""Bytes on disk to text, whatever program saved them."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from aggregator.core import limits
from aggregator.core.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A code page, the narrower codec that vouches for it, and a word of its script. Statistical
# detectors need sentences, and get a table's few names wrong.
_SCRIPTS = (
    ("cp1251", "cp1251", r"(?<![а-яА-Яё])[А-ЯЁ]?[а-яё]{2,}(?![а-яА-Яё])"),
    ("cp949", "euc_kr", r"[\uac00-\ud7a3]{2,}"),
    ("gbk", "gb2312", r"[\u4e00-\u9fff]{2,}"),
    ("cp932", "cp932", r"[\u3040-\u30ff\u4e00-\u9fff]{2,}"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save it as text",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file. Save it as .xlsx or CSV",
    b"%PDF-": "a PDF. Save the data as text",
}
_SAMPLE_BYTES = 1 << 16


def read_bytes(path: str | Path, limit_bytes: int = limits.FILE_BYTES) -> bytes:
    """The content of an ordinary file, refused unread if it is over the limit."""
    try:
        found = Path(path).stat()
        if stat.S_ISDIR(found.st_mode):
            raise InputError(f"{path}: this is a folder. Name a file inside it.")
        if not stat.S_ISREG(found.st_mode):
            raise InputError(f"{path}: this is a pipe or a device. Save the data to a file.")
        if found.st_size > limit_bytes:
            raise InputError(
                f"{path}: the file has {found.st_size / 1e6:,.1f} MB, and the limit is "
                f"{limit_bytes / 1e6:,.1f} MB. Cut it down to the part that you need."
            )
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name.") from None


def read_text(path: str | Path, limit_bytes: int = limits.FILE_BYTES) -> str:
    """A file's text, with no byte-order mark and with every line end as a line feed."""
    return decode(read_bytes(path, limit_bytes), str(path))[0]


def decode(data: bytes, name: str) -> tuple[str, list[str]]:
    """The text in `data`, and a note if its encoding had to be guessed."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{name}: this is {what}.")
    notes = []
    if wide := _wide_encoding(data):
        try:
            text = data.decode(wide)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{name}: the {wide.upper()} text is damaged at byte {error.start}. "
                "Save the file again as UTF-8."
            ) from None
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text, code_page = _decode_legacy(data)
            notes.append(
                f"{name}: the encoding is not UTF-8, and was read as {code_page}. "
                "If names look wrong, save the file as UTF-8."
            )
    head = text[:_SAMPLE_BYTES]
    if len(re.findall("[\x01-\x08\x0e-\x19]", head)) > 0.02 * len(head) + 2:
        raise InputError(f"{name}: this is not a text file. Save the data as UTF-8 text.")
    if "\r" in text:
        # Python's csv module writes \r\r\n on Windows unless told otherwise.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Marks turn up mid-file after concatenation; NULs pad fixed-width exports.
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    return (text if text.isascii() else unicodedata.normalize("NFC", text)), notes


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by the zero in every other byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return None


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Text in a Windows code page, which no file declares, and the code page chosen."""
    high = re.search(rb"[\x80-\xff]", data)
    sample = data[high.start() if high else 0 :][:_SAMPLE_BYTES]
    as_utf8 = sample.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if data.startswith(codecs.BOM_UTF8) or sum(c > "\x7f" for c in as_utf8) >= 4 * broken:
        strays = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return data.decode("utf-8", "surrogateescape").translate(strays), "UTF-8 with stray cp1252"
    shares = {}
    for code_page, codec, word in _SCRIPTS:
        text = sample.decode(codec, "replace")
        # Western text, decoded so, has lone foreign letters among plain ones.
        in_words = sum(map(len, re.findall(f"(?<![A-Za-z]){word}(?![A-Za-z])", text)))
        shares[code_page] = in_words / max(1, sum(c > "\x7f" for c in text))
    code_page = max(shares, key=shares.__getitem__) if max(shares.values()) > 0.7 else "cp1252"
    # Escapes keep two names apart where the code page has no letter for a byte.
    return data.decode(code_page, "backslashreplace"), code_page
