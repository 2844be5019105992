"""Strips an .xlsx workbook to its cells, so that a flaw elsewhere in it cannot stop openpyxl."""

from __future__ import annotations

import codecs
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO
from xml.etree import ElementTree

from saeglm.io.cells import KEEP_STRAYS, STRAY

_TAG = r"(?:\w+:)?"
_ILLEGAL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f]")
_NAMES = re.compile(rf"<({_TAG}(?:definedNames|externalReferences))\b[^>]*(?<!/)>.*?</\1>", re.S)
_MERGED = re.compile(rf"<{_TAG}mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_TYPED_DATE = re.compile(rf'(<{_TAG}c\s[^>]*?\bt=")d"')
_NUMBER_FORMATS = re.compile(rf"<({_TAG}numFmts)\b[^>]*(?<!/)>.*?</\1>", re.S)
_CELL_FORMATS = re.compile(rf"<({_TAG}cellXfs)\b.*?</\1>", re.S)


def strip_workbook(path: Path, target: IO[bytes]) -> dict[str, list[str]]:
    """Write the values and number formats to `target`. Returns each sheet's merged ranges."""
    merged: dict[str, list[str]] = {}
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        sheets = _sheet_parts(source)
        for part in source.namelist():
            name = PurePosixPath(part.lower()).name
            if part in sheets:
                xml = _text(source, part)
                merged[sheets[part]] = _MERGED.findall(xml)
                copy.writestr(part, _cells_only(xml))
            elif name == "styles.xml":
                copy.writestr(part, _number_formats_only(_text(source, part)))
            elif name.startswith(("[content_types]", "workbook", "sharedstrings")):
                copy.writestr(part, _NAMES.sub("", _text(source, part)))
    return merged


def _sheet_parts(source: zipfile.ZipFile) -> dict[str, str]:
    """The name of the worksheet that each part of the archive holds."""
    parts = (part for part in source.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", part))
    book = PurePosixPath(next(parts, "xl/workbook.xml"))
    links = ElementTree.fromstring(_text(source, f"xl/_rels/{book.name}.rels"))
    targets = {
        link.get("Id"): str(book.parent / link.get("Target", "")).lstrip("/")
        for link in links
        if link.get("Type", "").endswith("/worksheet")
    }
    return {
        targets[value]: sheet.get("name", "")
        for sheet in ElementTree.fromstring(_text(source, str(book))).findall("{*}sheets/{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }


def _text(source: zipfile.ZipFile, part: str) -> str:
    """A part's XML without its declaration, and with the bytes that XML forbids marked."""
    content = source.read(part)
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    xml = content.decode("utf-16" if is_wide else "utf-8-sig", KEEP_STRAYS)
    return _ILLEGAL.sub(STRAY, re.sub(r"\A<\?xml[^>]*>", "", xml))


def _root(xml: str, name: str) -> tuple[str, str]:
    """The opening and closing tags of a part's outer element, and so its namespaces."""
    found = re.search(rf"<({_TAG}{name})\b[^>]*?(?=/?>)", xml)
    return (f"{found[0]}>", f"</{found[1]}>") if found else (f"<{name}>", f"</{name}>")


def _cells_only(xml: str) -> str:
    start, end = _root(xml, "worksheet")
    opening, closing = _root(xml, "sheetData")
    prefix = closing[2:].removesuffix("sheetData>")
    # With this, openpyxl looks no further into a sheet until it is asked to read it.
    start += f'<{prefix}dimension ref="A1"/>'
    if re.search(rf"<{prefix}sheetData\s*/>", xml):
        return start + end
    first, last = xml.find(opening), xml.rfind(closing)
    if min(first, last) < 0:
        return start  # Damaged, which matters only if this is the sheet that is read.
    # Dates stay text in any case, and as text an impossible one does no harm.
    return start + _TYPED_DATE.sub(r'\1str"', xml[first:last]) + closing + end


def _number_formats_only(xml: str) -> str:
    """The styles without fonts, fills and the rest: they are needed only to recognise dates."""
    start, end = _root(xml, "styleSheet")
    formats, cells = _NUMBER_FORMATS.search(xml), _CELL_FORMATS.search(xml)
    styles = re.findall(rf"<{_TAG}xf\b[^>]*", cells[0] if cells else "")
    kept = "".join(f"<xf {''.join(re.findall(r'numFmtId=.[0-9]+.', s))}/>" for s in styles)
    return f"{start}{formats[0] if formats else ''}<cellXfs>{kept}</cellXfs>{end}"
