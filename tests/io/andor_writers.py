"""Writers for Andor's formats, from the layouts of real files."""

import numpy as np


def lab_text(path, cube, separator=",", ending="\n", encoding="utf-8", block=None, restart=True):
    rows = cube.reshape(-1, cube.shape[2])
    counters = np.arange(len(rows)) % (cube.shape[1] if restart else len(rows)) + 1
    lines = [separator.join(map(str, [n, *row])) for n, row in zip(counters, rows, strict=True)]
    settings = ["Exposure Time (secs):   0.25", f"Number in Kinetics Series:  {len(cube)}"]
    lines = {None: lines, "above": [*settings, "", *lines], "below": [*lines, "", *settings]}[block]
    path.write_bytes((ending.join(lines) + ending).encode(encoding))
    return path
