"""Annotation text in whatever encoding it was saved, and the JSON or XML that it spells."""

from __future__ import annotations

import codecs
import json
import re
from typing import Any, Iterator
from xml.etree import ElementTree

from .errors import ScribbleError

_CODE_PAGES = (
    'cp1252', 'cp1250', 'cp1251', 'cp1253', 'cp1254', 'cp1255', 'cp1256', 'cp1257', 'cp1258',
    'cp874', 'cp932', 'gb18030', 'cp949', 'cp950',
)  # fmt: skip
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, 'utf-32'),
    (codecs.BOM_UTF32_BE, 'utf-32'),
    (codecs.BOM_UTF16_LE, 'utf-16'),
    (codecs.BOM_UTF16_BE, 'utf-16'),
    (codecs.BOM_UTF8, 'utf-8'),
)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # JSON, XML and table headers begin with ASCII, so in UTF-16 one of the first two bytes is zero.
    return {0: 'utf-16-be', 1: 'utf-16-le'}.get(raw[:2].find(0))


def _decode(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding).lstrip('\ufeff').rstrip('\x1a\0')
    except (UnicodeError, LookupError):
        return None


def readings(raw: bytes, encoding: str | None = None) -> Iterator[str]:
    """The file's text if its encoding is certain, else its text under each Windows code page."""
    marked = _marked_encoding(raw)
    declared = re.match(rb'\s*<\?xml[^>]*encoding\s*=\s*["\']([\w.-]+)', raw)
    likely = [marked] if marked else ['utf-8', encoding, declared and declared[1].decode()]
    for name in filter(None, likely):
        text = _decode(raw, name)
        if text is not None:
            yield text
            return
    if marked or encoding:
        raise ScribbleError(
            f'it is not valid {marked or encoding}, and may be truncated. Save it again as UTF-8.'
        )
    yield from dict.fromkeys(filter(None, (_decode(raw, page) for page in _CODE_PAGES)))


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ScribbleError(f'it is truncated or not JSON ({error}). Save it again.') from None


def parse_xml(text: str) -> ElementTree.Element:
    """The root, with every tag in lower case and without its namespace."""
    if '<!ENTITY' in text:
        raise ScribbleError('it declares XML entities, which are not expanded. Write them out.')
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ScribbleError(f'it is truncated or not XML ({error}). Export it again.') from None
    for element in root.iter():
        element.tag = element.tag.rpartition('}')[2].lower()
    return root
