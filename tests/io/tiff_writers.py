"""Writers for the kinds of TIFF that tifffile does not write, from their published layouts."""

import io
import json
import struct
import zlib

import numpy as np
import tifffile
from PIL import Image


def micro_manager(path, frames, records, summary=None, places=None):
    """A stack: header, summary, index map, and then each page's tags, pixels and record."""
    text = json.dumps(summary or {}).encode()
    index_at = 40 + len(text)
    at = first = index_at + 8 + 20 * (len(frames) + 3)
    pages, index = b"", b""
    for n, (frame, record) in enumerate(zip(frames, records, strict=True)):
        record = (record if isinstance(record, bytes) else json.dumps(record).encode()) + b"\0"
        start = at + 2 + 8 * 12 + 4
        end = start + frame.nbytes + len(record)
        tags = [
            (256, 4, 1, frame.shape[1]), (257, 4, 1, frame.shape[0]), (258, 3, 1, 16),
            (262, 3, 1, 1), (273, 4, 1, start), (278, 4, 1, frame.shape[0]),
            (279, 4, 1, frame.nbytes), (51123, 2, len(record), start + frame.nbytes),
        ]  # fmt: skip
        pages += struct.pack("<H", 8) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        pages += struct.pack("<I", end * (n + 1 < len(frames))) + frame.tobytes() + record
        index += struct.pack("<5I", *places[n], at) if places else b""
        at = end
    header = struct.pack(
        "<4s9I", b"II*\0", first, 54773648, index_at, 0, 0, 0, 0, 2355492, len(text)
    )
    index = struct.pack("<2I", 3453623, len(frames) + 3) + index
    path.write_bytes(header + text + index.ljust(first - index_at, b"\0") + pages)
    return path


def ome_xml(body, uuid="urn:uuid:0"):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="{uuid}">{body}</OME>'


def ome_image(inside, c=1, z=1, t=1, date=None):
    date = f"<AcquisitionDate>{date}</AcquisitionDate>" if date else ""
    sizes = f'SizeC="{c}" SizeZ="{z}" SizeT="{t}"'
    return f'<Image>{date}<Pixels DimensionOrder="XYCZT" {sizes}>{inside}</Pixels></Image>'


def described(path, frames, text):
    tifffile.imwrite(path, frames, description=text, metadata=None, photometric="minisblack")
    return path


def _lzw_of(piece):
    """Let libtiff compress some bytes."""
    file = io.BytesIO()
    Image.frombytes("L", (len(piece), 1), piece).save(file, "TIFF", compression="tiff_lzw")
    with tifffile.TiffFile(io.BytesIO(file.getvalue())) as tiff:
        (start,), (length,) = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    return file.getvalue()[start : start + length]


def lzw(path, cube, **options):
    """Let tifffile lay out deflated pieces, and put the same bytes in their place as LZW."""
    tifffile.imwrite(path, cube, compression="zlib", photometric="minisblack", **options)
    content = path.read_bytes()
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for page in list(tiff.pages):
            spans = zip(page.dataoffsets, page.databytecounts, strict=True)
            pieces = [_lzw_of(zlib.decompress(content[at : at + n])) for at, n in spans]
            lengths = [len(piece) for piece in pieces]
            end = tiff.filehandle.seek(0, 2)
            tiff.filehandle.write(b"".join(pieces))
            places = (end + np.cumsum([0, *lengths[:-1]])).tolist()
            codes = (324, 325) if page.is_tiled else (273, 279)
            for code, values in zip(codes, (places, lengths), strict=True):
                page.tags[code].overwrite(values, dtype="I")
            page.tags[259].overwrite(5)
    return path
