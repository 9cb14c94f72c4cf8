"""XML from a file that nobody has vouched for."""

import codecs
from xml.etree import ElementTree

#: Bytes of XML that are parsed at most. OME takes some 300 for each frame, and SPE 12,000 in all.
LONGEST_XML = 2**26


def parse(content: bytes) -> ElementTree.Element:
    """Return the root element, or raise `~xml.etree.ElementTree.ParseError`."""
    if len(content) > LONGEST_XML:
        raise ElementTree.ParseError(f"the XML is longer than {LONGEST_XML} bytes")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", "replace").strip("\0 \t\r\n")
    # Only a document type can define entities, which may swell without bound or name other files.
    # Zeros could hide one in another encoding.
    if "<!DOCTYPE" in text or "\0" in text:
        raise ElementTree.ParseError("the XML has a document type or zero bytes")
    return ElementTree.fromstring(text)
