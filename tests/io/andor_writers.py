"""Writers for Andor's formats, from the layouts of real files."""

import numpy as np

IXON = {
    "Date and Time": "Sun Mar  1 02:00:00.250 2026",
    "Software Version": "4.32.30065.0",
    "Model": "DU897_BV",
    "Data Type": "Counts",
    "Exposure Time (secs)": "0.25",
    "Kinetic Cycle Time (secs)": "0.5",
    "Horizontally flipped": "false",
    "Output Amplifier": "Electron Multiplying",
    "EM Gain level": "300",
    "Serial Number": "7717",
    "Pre-Amplifier Gain": "1.000000",
}


def lab_text(path, cube, separator=",", ending="\n", encoding="utf-8", restart=True):
    """A line for each row, and no settings."""
    rows = cube.reshape(-1, cube.shape[2])
    counters = np.arange(len(rows)) % (cube.shape[1] if restart else len(rows)) + 1
    lines = [separator.join(map(str, [n, *row])) for n, row in zip(counters, rows, strict=True)]
    path.write_bytes((ending.join(lines) + ending).encode(encoding))
    return path


def solis_text(
    path, cube, settings=IXON, *, series=None, separator="\t", ending="\n", encoding="utf-8",
    above=False, first=1, step=1, point=".",
):  # fmt: skip
    """A line for each column, which ends in a separator."""
    lines = [
        separator.join(map(str, [first + step * x, *frame[:, x].tolist(), ""]))
        for frame in cube
        for x in range(frame.shape[1])
    ]
    settings = {**settings, "Number in Kinetics Series": series or len(cube)}
    block = [f"{label + ':':30}{value}" for label, value in settings.items()]
    lines = [*block, "", "", *lines] if above else [*lines, "", "", *block, ""]
    path.write_bytes((ending.join(lines) + ending).replace(".", point).encode(encoding))
    return path


def sif(path, cube, stamps=None, *, cycle=0.5, sums=1, msec=250, filters="0 " * 9, pixels=True):
    """Version 65567, taken at 2026-03-01T02:00:00 UTC with exposures of 0.25 s."""
    n_frames, height, width = cube.shape
    stamps = np.arange(n_frames) * round(cycle * 1e6) % 2**32 if stamps is None else stamps
    camera = (
        f"65567 0 0 1 1772330400 -60 \0 \0 \0 \3 \0 0 0.25 {cycle} {cycle} {sums} \0 {cycle} 1e-07 "
        f"0 1 300 0 0 0 0 0 \4 \0 {'0 ' * 35}550 {filters}1 1 8"
    )
    lines = [
        "Andor Technology Multi-Channel File", "65538 1", camera, "DU897_BV ", " 512 512 5",
        "a.sif ", "65538 4", "none", "65538 \1 \2 \3 \0 0 0", *["0 0"] * 8, "17 Spectrograph_None",
        "", "65539" + " 0" * 16, *["0"] * 7, "65540 \1 \0 \1 \0 \1 \0", *["0 1 0 0"] * 3, "422",
        "13", "13", "1", "12", "Pixel number6", "Counts12",
        f"Pixel number65541 1 512 512 1 {n_frames} 1 {cube.size} {height * width}",
        f"65538 1 {height} {width} 1 1 1 0", *(f"{stamp:10}" for stamp in stamps), "0", "",
    ]  # fmt: skip
    xml = "" if msec is None else f"<Signals><mSec>{msec}</mSec></Signals><mSec>7</mSec>SIFX"
    body = cube.astype("<f4").tobytes() * pixels
    path.write_bytes("\n".join(lines).encode() + body + f"0\n0\n0\n0\n{xml}".encode())
    return path


def spool_file(folder, index):
    return folder / ("".join(reversed(str(index).zfill(10))) + "spool.dat")


def _packed(row):
    pairs = zip(row[::2].tolist(), [*row[1::2].tolist(), 0], strict=False)
    packed = b"".join(bytes([a // 16, a % 16 + b % 16 * 16, b // 16]) for a, b in pairs)
    return packed[: (3 * len(row) + 1) // 2]


def spool(folder, cube, per_file=1, encoding="Mono16", padding=0, **options):
    """Rows and frames are padded with bytes that are no pixels, and the last file with blanks."""
    folder.mkdir()
    encode = {
        "Mono16": lambda row: row.astype("<u2").tobytes(),
        "Mono32": lambda row: row.astype("<u4").tobytes(),
        "Mono12Packed": _packed,
    }[encoding]
    frames = [b"".join(encode(row) + b"\xee" * padding for row in f) + b"\xdd" * 40 for f in cube]
    size = len(frames[0])
    for index, at in enumerate(range(0, len(cube), per_file)):
        content = b"".join(frames[at : at + per_file])
        spool_file(folder, index).write_bytes(content.ljust(per_file * size, b"\0"))
    (folder / "acquisitionmetadata.ini").write_bytes(
        f"[data]\r\nAOIHeight = {cube.shape[1]}\r\nAOIWidth = {cube.shape[2]}\r\n"
        f"AOIStride = {(size - 40) // cube.shape[1]}\r\nPixelEncoding = {encoding}\r\n"
        f"ImageSizeBytes = {size}\r\n\r\n[multiimage]\r\nImagesPerFile = {per_file}\r\n".encode(
            "utf-8-sig"
        )
    )
    sif(folder / "Spooled files.sifx", cube, pixels=False, **options)
    return folder


def mutate(path, rng):
    """Change, drop or insert a few bytes. Digits are likely, since they pass for good ones."""
    content = bytearray(path.read_bytes())
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content))
        new = rng.choice(list(b"0123456789-\n ") if rng.random() < 0.7 else 256, rng.integers(12))
        content[at : at + rng.integers(3)] = new[: rng.choice([1, 12])].astype("u1").tobytes()
    path.write_bytes(content)
