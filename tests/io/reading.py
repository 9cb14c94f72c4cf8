"""What the tests of single readers share."""

import pickle

import numpy as np
from astropy.time import Time

from emccdproc.io import instants
from emccdproc.io.formats.recognition import parts_of_file
from emccdproc.io.parts import naming_damage

START = Time("2026-03-01T02:00:00")


def noise(*shape, dtype="u2"):
    return np.random.default_rng(shape).integers(90, 120, shape).astype(dtype)


def parts(path):
    """A file's parts, as another process would get them."""
    return pickle.loads(pickle.dumps(parts_of_file(path, None)))


def pixels(part):
    """All frames of a part, read in two pieces and the later one first."""
    half = part.n_frames // 2
    with part.open() as read:
        later = read(half, part.n_frames)
        return np.concatenate([read(0, half), later]) if half else later


def origin(part):
    """Seconds from `START` to the origin of a part's clock."""
    return (part.clock.origin - instants.from_time(START)) / 1e9


def middles(part):
    """Seconds from `START` to each stamped mid-exposure."""
    return origin(part) + part.clock.middles


def assert_damage_is_named(path, seed, places=None):
    """Change a few bytes, and perhaps cut the file: either it reads, or the error names it."""
    rng, content = np.random.default_rng(seed), np.fromfile(path, np.uint8)
    places = rng.choice(len(content) if places is None else places, rng.integers(1, 6))
    content[places] = rng.choice([*rng.integers(0, 256, 4), 0, 255, *b"09"], len(places))
    path.write_bytes(content[: rng.integers(len(content)) if seed % 4 == 0 else None].tobytes())
    message = path.name
    try:
        for part in parts(path):
            if part.n_frames:
                with naming_damage(part.name):
                    assert pixels(part).shape == (part.n_frames, *part.shape)
    except (ValueError, OSError) as error:
        message = str(error)
    assert path.name in message
    assert "AssertionError" not in message
