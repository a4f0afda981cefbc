"""Text as editors, spreadsheets and instruments save it."""

import re

#: A file often has just one or two letters beyond ASCII, as in µT. Among all encodings those would
#: be a guess, so the choice is between Unicode and the usual ones of the most common scripts.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "ascii"]
_ENCODINGS += ["cp1252", "cp1251", "koi8-r", "cp932", "euc-jp", "gb18030", "cp949"]
#: Such lines tell nothing of the encoding, and rows of numbers would drown the few that do.
_ASCII_LINE = re.compile(rb"^[\t\r -~]*+\n", re.MULTILINE)


def _encoding_of(content: bytes) -> str:
    import chardet

    found = chardet.detect(_ASCII_LINE.sub(b"", content), include_encodings=_ENCODINGS)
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
