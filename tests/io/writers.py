"""Writers for the formats that have no library, from their published layouts."""

import struct


def spe_2(path, cube, count=None):
    header = bytearray(4100)
    kind = {"float32": 0, "int32": 1, "int16": 2, "uint16": 3}[cube.dtype.name]
    for offset, layout, value in (
        (42, "<H", cube.shape[2]), (656, "<H", cube.shape[1]), (108, "<h", kind),
        (1446, "<i", len(cube) if count is None else count), (1992, "<f", 2.5),
        (2996, "<i", 0x01234567),
    ):  # fmt: skip
        struct.pack_into(layout, header, offset, value)
    path.write_bytes(bytes(header) + cube.tobytes())
    return path


def spe_3(path, cube, metadata_bytes=16):
    header, (count, height, width) = bytearray(4100), cube.shape
    body = b"".join(frame.astype("<u2").tobytes() + b"\xff" * metadata_bytes for frame in cube)
    struct.pack_into("<f", header, 1992, 3.0)
    struct.pack_into("<Q", header, 678, 4100 + len(body))
    size = 2 * height * width
    footer = (
        '<SpeFormat version="3.0" xmlns="http://www.princetoninstruments.com/spe/2009">'
        f'<DataFormat><DataBlock type="Frame" count="{count}" pixelFormat="MonochromeUnsigned16" '
        f'size="{size}" stride="{size + metadata_bytes}"><DataBlock type="Region" count="1" '
        f'width="{width}" height="{height}" size="{size}" stride="{size}"/></DataBlock>'
        "</DataFormat></SpeFormat>"
    )
    path.write_bytes(bytes(header) + body + footer.encode())
    return path


def ser(path, cube, flag=0, order="<", count=None):
    n_frames, height, width = cube.shape
    numbers = (0, 0, flag, width, height, 16, count or n_frames)
    header = struct.pack("<14s7i120s2q", b"LUCAM-RECORDER", *numbers, b"", 0, 0)
    path.write_bytes(header + cube.astype(f"{order}u2").tobytes())
    return path
