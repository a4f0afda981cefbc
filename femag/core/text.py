"""Text as editors, spreadsheets and instruments save it."""

import re

#: A file often has just one or two letters beyond ASCII, as in µT. Among all encodings those would
#: be a guess, so the choice is between Unicode and the usual ones of the most common scripts.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "ascii"]
_ENCODINGS += ["cp1252", "cp1251", "koi8-r", "cp932", "euc-jp", "gb18030", "cp949"]
#: A line of ASCII, or with only single signs beyond it as in "d (Å)", tells no script. Rows of
#: numbers would drown the few lines that do.
_PLAIN_LINE = re.compile(
    rb"^(?:[\x01-\t\x0b-\x7f]++|[\x80-\xff](?![\x80-\xff]))*+(?:\n|\Z)", re.MULTILINE
)


def _encoding_of(content: bytes) -> str:
    import chardet

    telling = _PLAIN_LINE.sub(b"", content)
    found = chardet.detect(telling, include_encodings=_ENCODINGS, empty_input_encoding="cp1252")
    return (found["encoding"] or "utf-8").lower()


def decode(content: bytes) -> str:
    """Return text with plain line ends."""
    return plain_line_ends(content.decode(_encoding_of(content), "replace"))


def plain_line_ends(text: str) -> str:
    """Return text with the line ends of Unix."""
    return text.replace("\r\n", "\n").replace("\r", "\n")


def to_utf8(content: bytes) -> bytes:
    """Recode a file that starts as Unicode text. Any other may hold binary data, and stays."""
    head = content[:64]
    encoding = _encoding_of(head)
    has_mark = encoding in ("utf-8-sig", "utf-16", "utf-32")
    # Without a byte-order mark, a binary file's head can pass for Chinese in UTF-16.
    if has_mark or (encoding.startswith("utf-16") and head.decode(encoding, "ignore").isascii()):
        return content.decode(encoding, "replace").encode()
    return content
