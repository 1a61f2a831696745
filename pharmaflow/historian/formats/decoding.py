"""Text in any common encoding as UTF-8, with one kind of line end."""

import codecs
import re

from pharmaflow.errors import InputError, quoted
from pharmaflow.historian.formats.grid import ReadNotes
from pharmaflow.historian.options import option

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "gbk", "cp932", "cp949", "big5", "cp1250", "cp1253", "cp1252"]
_UNIT_SIGNS = set("°µ²³±·\xa0".encode("cp1252"))
_ASCII = bytes(range(128))
_CONTROLS = bytes(set(range(32)) - set(b"\0\t\n\r\x0c\x1a\x1b"))
_INVALID_BYTE = re.compile("[\udc80-\udcff]")


def as_utf8(content: bytes, given: str | None, account: ReadNotes) -> bytes:
    from_bom = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    encoding = from_bom or given or _detect_utf16(content[:4096])
    if not encoding and len(head := content[:4096]) - len(head.translate(None, _CONTROLS)) > len(head) / 50:
        raise InputError("is not delimited text, a workbook or a Parquet file")
    if not encoding and content.isascii():
        encoding = "ASCII"
    elif encoding and (encoding != "utf-8" or given):
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            position = getattr(error, "start", 0)
            cause = f"is not {encoding} text at byte {position:,}; it is damaged, or needs another {option('encoding')}"
            raise InputError(cause) from None
    else:
        encoding, content = _guess_encoding(content, account)
    account.understood["Encoding"] = encoding
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\0" in content:
        content = content.replace(b"\0", b"")
    # Text written twice through Windows' line-end conversion ends each line with CR CR LF.
    return content.replace(b"\r\r\n", b"\n") if b"\r\r\n" in content[:65536] else content


def _detect_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_encoding(content: bytes, account: ReadNotes) -> tuple[str, bytes]:
    try:
        content.decode()
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8", content
    lines = [line for line in content[:1_000_000].splitlines() if not line.isascii()]
    words = b" ".join(dict.fromkeys(word for line in lines[:2000] for word in re.split(rb'[\t;,"]', line)))
    words = b" ".join(word for word in words.split() if not word.isascii())
    escaped = words.decode(errors="surrogateescape")
    invalid = len(_INVALID_BYTE.findall(escaped))
    valid = sum(not letter.isascii() for letter in escaped) - invalid
    if content.startswith(codecs.BOM_UTF8) or valid > 2 * invalid or (valid and invalid == 1):
        text = _INVALID_BYTE.sub(_decode_as_western, content.decode(errors="surrogateescape"))
        account.warn("The file is UTF-8 apart from a few bytes, which were read as Western European (cp1252).")
        return "utf-8", text.encode()
    # Western text has its accents singly or in pairs; statistical detection is unreliable on so few.
    encoding = _detect_code_page(words) if re.search(rb"[\x80-\xff]{3}", words) else "cp1252"
    if not set(content.translate(None, _ASCII)) <= _UNIT_SIGNS:
        account.warn(
            f"The file does not say how it is encoded, and was read as {encoding}, which gives "
            f"{quoted(words.decode(encoding, 'replace')[:40])}; if that looks wrong, give {option('encoding')}."
        )
    return encoding, content.decode(encoding, "replace").encode()


def _decode_as_western(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace")


def _detect_code_page(words: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
