"""
Every kernel has a twin, and none leaves its arrays, whatever the samples or shifts.

With ``NUMBA_BOUNDSCHECK=1``, an index outside an array raises IndexError. Without it, these tests
still see a sample that is lost or counted twice.
"""

import ast
import functools
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import emccdproc
from emccdproc import (
    bayes_photon_count,
    count_in_bins,
    emccd_dark_fit,
    lucky_stack,
    simulate_frames,
)
from emccdproc._utils.arrays import DITHER, dither, read_only
from emccdproc.accumulate.kernel import COUNT, N_SUMS, add_frames
from emccdproc.bias.baseline import BiasPattern, _subtract
from emccdproc.bias.peak import _locate, zero_finder
from emccdproc.bias.probe import Probe
from emccdproc.bias.trail import KERNEL_TAPS, trail_filter
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.sky import _add_sky
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.model import noise_of
from emccdproc.darks.sums import _add_lines, _add_pixels
from emccdproc.estimators.local_flux import local_flux
from emccdproc.estimators.pilot import _spread_on_rings
from emccdproc.estimators.response import FLUXES, flux_index
from emccdproc.estimators.unbiased import _estimate
from emccdproc.lucky.windows import cutouts, despiked, gaussian, smoothed
from tests.scenes import PAPER, star

ROOT, TESTS = Path(emccdproc.__file__).parent, Path(__file__).parent
COMPILERS = {"kernel", "inlined", "borrowing", "summing"}

VALUES = [np.nan, np.inf, -np.inf, 3.4e38, -3.4e38, 1e20, -1e20]
MOVES = [2**31, -(2**31), 2**32, -(2**32), 2**63 - 1, -(2**63)]
SHAPES = [(1, 1), (1, 37), (37, 1), (2, 2), (9, 67)]
N_FRAMES = 10
BINS = Bins(-6.0, 1, 15)
TERM_SHAPE = ThresholdGrid(noise_of(PAPER), 11.5, None).term_shape

each_direction = pytest.mark.parametrize("direction", [1, -1])


def functions_in(path):
    return [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.FunctionDef)]


def names_in(nodes):
    """Return the plain and the dotted names that some code uses."""
    parts = (part for node in nodes for part in ast.walk(node))
    return {ast.unparse(part) for part in parts if isinstance(part, ast.Name | ast.Attribute)}


def kernels():
    """Yield the folder and name of each kernel that no other compiled function calls."""
    for path in sorted(ROOT.rglob("*.py")):
        compiled = [f for f in functions_in(path) if names_in(f.decorator_list) & COMPILERS]
        for function in compiled:
            # A kernel may call only those of its own module.
            called = names_in(other for other in compiled if other is not function)
            if "inlined" not in names_in(function.decorator_list) and function.name not in called:
                yield path.relative_to(ROOT).parts[0], function.name


KERNELS = list(kernels())


def test_kernels_are_found_and_their_helpers_are_not():
    some = {("accumulate", "_add_frames"), ("io", "_to_unsigned"), ("bias", "_locate")}
    assert some <= {*KERNELS}
    assert ("bias", "_score") not in KERNELS


@pytest.mark.parametrize(("folder", "name"), KERNELS)
def test_each_kernel_is_compared_with_a_twin(folder, name):
    twin = name.removeprefix("_")
    described = [f.name for f in functions_in(TESTS / folder / "twins.py") if ast.get_docstring(f)]
    assert twin in described, f"tests/{folder}/twins.py needs a function {twin} with a docstring."
    tests = [f for f in functions_in(TESTS / folder / "test_kernels.py") if f.name[:5] == "test_"]
    # A kernel may be called through the function of the twin's name, which prepares its arrays.
    calls = [names_in([test]) for test in tests]
    assert any(f"twins.{twin}" in names and names & {name, twin} for names in calls), (
        f"tests/{folder}/test_kernels.py needs a test that calls both {name} and twins.{twin}."
    )


@pytest.fixture(params=SHAPES, ids=str)
def shape(request):
    return request.param


@pytest.fixture(params=[*VALUES, VALUES], ids=[*map(str, VALUES), "mixed"])
def hostile(request, shape, rng):
    """Frames of float32: the first all hostile, the last ordinary, and the others in between."""
    size = N_FRAMES, *shape
    spoilt = rng.random(size) < np.linspace(1, 0, N_FRAMES)[:, None, None]
    values = rng.choice(np.ravel(request.param), size)
    return np.where(spoilt, values, rng.normal(0, 3, size)).astype(np.float32)


def pattern_of(shape, direction, trail=(0.1, 0.03)):
    return BiasPattern(np.zeros(shape, np.float32), trail_filter(trail), direction)


@each_direction
def test_bias_kernels_take_any_samples(hostile, shape, direction):
    samples, zeros = read_only(hostile), np.zeros(N_FRAMES, np.float32)
    probe = Probe(*np.divmod(np.arange(hostile[0].size), shape[1]), dither(hostile[0].size))
    for trail in (), (0.1, 0.03):
        pattern, cleaned = pattern_of(shape, direction, trail), np.empty_like(hostile)
        _subtract(
            samples, zeros, pattern, np.zeros(shape[1] + 2 * KERNEL_TAPS, np.float32), cleaned
        )
        signal = probe.reader(pattern)(samples, zeros)
        counts = probe.histograms(signal, zeros, np.arange(N_FRAMES) // 3, BINS)
        # The last frame is ordinary, and a pool of its own.
        assert np.isfinite(cleaned[-1]).all()
        assert counts[-1].sum() == hostile[-1].size
        if not trail:
            np.testing.assert_array_equal(cleaned, hostile)
            assert counts.sum() == np.sum(~np.isnan(hostile))


@pytest.mark.parametrize("count", [1, *VALUES])
def test_a_peak_is_located_within_the_bins_or_not_at_all(count):
    finder = zero_finder(noise_of(PAPER))
    for size in 1, 2, finder.psi.shape[1] + 3, finder.bins.size:
        histograms = np.diag(np.full(size, float(count)))
        places, _, _ = _locate(histograms, finder.psi, finder.first_tap, finder.dark_slope)
        assert not np.any((places < 0) | (places >= size))


def test_calibration_kernels_take_any_samples(hostile, shape):
    counts, bins = np.zeros(101, np.int64), Bins(-50.0, 1, 101)
    _add_sky(hostile, np.zeros(shape, np.float32), DITHER, 2**62, bins, counts)
    assert counts.sum() == np.sum(np.abs(hostile) < 50)
    assert [image.shape for image in mean_images(hostile)] == [shape, shape]


def test_dark_kernels_take_any_samples(hostile, shape):
    known = ~np.isnan(hostile)
    sums = np.zeros((3, *shape))
    rows, columns = (np.zeros((n, BINS.size), np.int64) for n in shape)
    _add_pixels(hostile, 15.0, 40.0, sums)
    _add_lines(hostile, DITHER, 2**62, BINS, columns, rows)
    np.testing.assert_array_equal(sums[0], known.sum(axis=0))
    np.testing.assert_array_equal(columns.sum(axis=1), known.sum(axis=(0, 1)))
    np.testing.assert_array_equal(rows.sum(axis=1), known.sum(axis=(0, 2)))


def test_any_flux_lies_in_the_tables(hostile):
    count = np.full(hostile.shape, 5.0)
    for flux in hostile, *local_flux(hostile.astype(float), count, 0.01):
        with np.errstate(over="ignore"):
            index = flux_index(flux)
        assert np.all((index >= 0) & (index <= 8 * (len(FLUXES) - 1)))


def test_local_flux_takes_any_counts(hostile):
    photons = hostile.astype(float)
    count = np.rint(np.abs(photons[:, ::-1, ::-1]))
    assert np.isfinite(local_flux(photons, count, 0.01)[0][-1]).all()


@pytest.mark.parametrize("size", [1, 7])
def test_any_place_is_on_the_ring_or_left_out(size):
    places = np.array([*VALUES, *MOVES, -1e-300, 2.0**62 - 512, 512 - 2.0**62])[:, None]
    rings = np.zeros((len(places), size, 1))
    _spread_on_rings(places, np.ones((len(places), 1, 1)), rings)
    np.testing.assert_array_equal(rings.sum(axis=(1, 2)), np.abs(places[:, 0]) < 2.0**62)


@pytest.mark.parametrize("kind", range(N_SUMS))
def test_any_pilot_lands_in_the_tables(kind):
    sums = np.full((N_SUMS, len(VALUES) + 1), 2.0)
    sums[kind, :-1] = VALUES
    weights, corrections = np.ones((len(FLUXES), N_SUMS)), np.zeros((1, len(FLUXES)))
    which = np.zeros(sums.shape[1], np.intp)
    nodes, photons = np.zeros(which.size, np.uint32), np.empty(which.size)
    _estimate(sums, weights, np.ones(N_SUMS), FLUXES.copy(), corrections, which, nodes, photons)
    finite = np.isfinite(sums).all(axis=0) & (sums[COUNT] > 0)
    np.testing.assert_allclose(photons[finite], sums.sum(axis=0)[finite])


def test_window_kernels_take_any_samples(hostile, shape):
    windows = cutouts(hostile, np.arange(N_FRAMES), np.zeros((N_FRAMES, 2), np.int64), *shape)
    np.testing.assert_array_equal(windows, np.where(np.isnan(hostile), 0, hostile))
    # The last window is ordinary, and nothing of the others may stay behind in a kernel's buffers.
    np.testing.assert_array_equal(despiked(hostile, 1.0)[-1:], despiked(hostile[-1:], 1.0))
    taps = gaussian(3.0)
    np.testing.assert_array_equal(smoothed(hostile, taps)[-1:], smoothed(hostile[-1:], taps))


def far_moves(moves=MOVES):
    """Return each move along y, along x and along both."""
    return np.array([pair for move in moves for pair in ((move, 0), (0, move), (move, move))])


@pytest.mark.parametrize("size", [(1, 1), (5, 40)])
def test_a_window_far_off_the_frame_is_empty(shape, size):
    corners, frames = far_moves(), np.ones((1, *shape), np.float32)
    windows = cutouts(frames, np.zeros(len(corners), np.intp), corners, *size)
    np.testing.assert_array_equal(windows, np.zeros((len(corners), *size)))


def counting_arrays(samples, moves):
    """Return the arrays that `add_frames` takes, by name."""
    n_frames, *shape = samples.shape
    return {
        "samples": samples,
        "chosen": np.arange(n_frames),
        "frame_zeros": np.ones(n_frames, np.float32),
        "moves": moves,
        "offsets": np.ones(shape, np.float32),
        "taps": trail_filter((0.1, 0.03)),
        "limits": np.full(shape, 5, np.float32),
        "sums": np.zeros((N_SUMS, *shape)),
        "flagged": np.zeros((n_frames, shape[0]), bool),
    }


def count_with(
    kernel, samples, chosen, frame_zeros, moves, offsets, taps, limits, sums, flagged, direction=1
):  # fmt: skip
    kernel(
        read_only(samples), chosen, frame_zeros, moves, BiasPattern(offsets, taps, direction),
        limits, TERM_SHAPE, (True, True), sums, flagged,
    )  # fmt: skip


def count_among_sentinels(arrays, direction):
    """
    Return the sums, having checked that `add_frames` touches no memory beside its arrays.

    It loads and stores with vector instructions, which numba's bounds checks do not see.
    """
    results = []
    # Adding even a zero to -0.0 changes its bits.
    for floats, integers in (-0.0, 0), (np.nan, 1), (-1e30, 60000):
        buffers, inside = {}, {}
        for name, array in arrays.items():
            margin = array.size + 512
            sentinel = floats if array.dtype.kind == "f" else integers
            buffers[name] = np.full(array.size + 2 * margin, sentinel).astype(array.dtype)
            inside[name] = buffers[name][margin:-margin].reshape(array.shape)
            inside[name][...] = array
        before = {name: buffer.tobytes() for name, buffer in buffers.items()}
        count_with(add_frames, **inside, direction=direction)
        results.append((inside["sums"].copy(), inside["flagged"].copy()))
        inside["sums"][...], inside["flagged"][...] = arrays["sums"], arrays["flagged"]
        assert [name for name in buffers if buffers[name].tobytes() != before[name]] == []
    for sums, flagged in results[1:]:
        np.testing.assert_array_equal(sums, results[0][0])
        np.testing.assert_array_equal(flagged, results[0][1])
    return results[0][0]


@each_direction
def test_add_frames_keeps_to_its_arrays_with_any_samples(hostile, direction):
    arrays = counting_arrays(hostile, np.zeros((N_FRAMES, 2), np.int64))
    count = count_among_sentinels(arrays, direction)[COUNT]
    assert np.all((count >= 1) & (count <= np.sum(~np.isnan(hostile), axis=0)))


@each_direction
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
@pytest.mark.parametrize("height", [1, 3])
@pytest.mark.parametrize("width", [1, 2, 3, 15, 16, 17, 31, 32, 33, 37, 38, 63, 64, 65, 66, 67, 99])
def test_add_frames_keeps_to_its_arrays_with_any_move(dtype, direction, height, width, rng):
    # With one frame, a stray load at either end of it leaves the array.
    samples = rng.integers(0, 7, (1, height, width)).astype(dtype)
    # These bring a load to each end of a row, and the frame to each edge of the image.
    steps = {*range(-4, 5), width - 36, width - 35, width - 34, width - 1, width, width + 1}
    near = [(0, way * step) for step in steps for way in (1, -1)]
    near += [(dy, dx) for dy in range(-height, height + 1) for dx in (-1, 1)]
    for dy, dx in {*near, *map(tuple, far_moves().tolist())}:
        sums = count_among_sentinels(counting_arrays(samples, np.array([[dy, dx]])), direction)
        assert sums[COUNT].sum() == max(height - abs(dy), 0) * max(width - abs(dx), 0)


@pytest.fixture
def arrays():
    return counting_arrays(np.ones((4, 5, 6), np.uint16), np.zeros((4, 2), np.int64))


@pytest.mark.parametrize("change", [-1, 1])
@pytest.mark.parametrize(
    ("name", "axis"),
    [
        *((name, axis) for name in ("offsets", "limits", "flagged") for axis in (0, 1)),
        *(("samples", axis) for axis in (0, 1, 2)),
        ("frame_zeros", 0),
        ("moves", 0),
        ("sums", 1),
        ("sums", 2),
    ],
)
def test_add_frames_refuses_an_array_of_another_size(arrays, name, axis, change):
    shape = list(arrays[name].shape)
    shape[axis] += change
    arrays[name] = np.zeros(shape, arrays[name].dtype)
    with pytest.raises(ValueError, match="do not match"):
        count_with(add_frames, **arrays)


@pytest.mark.parametrize(
    "wrong", [{"sums": np.zeros((N_SUMS - 1, 5, 6))}, {"direction": 0}, {"direction": -2}]
)
def test_add_frames_refuses_too_few_sums_and_other_directions(arrays, wrong):
    with pytest.raises(ValueError, match="do not match"):
        count_with(add_frames, **arrays | wrong)


@pytest.mark.parametrize("name", ["samples", "offsets", "limits", "sums"])
def test_add_frames_refuses_an_array_in_another_order(arrays, name):
    arrays[name] = np.asfortranarray(arrays[name])
    with pytest.raises(ValueError, match="do not match"):
        count_with(add_frames, **arrays)


@pytest.mark.parametrize("frame", [-1, 4, *MOVES])
def test_add_frames_refuses_a_frame_that_is_not_there(arrays, frame):
    arrays["chosen"][-1] = frame
    with pytest.raises(ValueError, match="not among the samples"):
        count_with(add_frames, **arrays)
    assert not arrays["sums"].any()


PUBLIC = {
    "bayes_photon_count": functools.partial(bayes_photon_count, model=PAPER),
    "count_in_bins": functools.partial(count_in_bins, model=PAPER, bin_frames=10),
    "lucky_stack": functools.partial(lucky_stack, model=PAPER),
    "emccd_dark_fit": emccd_dark_fit,
}
may_warn = pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")


def starlit(shape):
    light = 0.05 + 100 * star(shape, shape[0] // 2, shape[1] // 2)
    return simulate_frames(light, PAPER, 20, rng=1).data


def is_refused_or_finite(name, frames):
    try:
        result = PUBLIC[name](frames)
    except ValueError:
        return True
    if name == "emccd_dark_fit":
        return np.isfinite([result.adu_per_photon, result.read_noise, result.bias]).all()
    return np.isfinite([result.data[~result.mask], result.uncertainty.array[~result.mask]]).all()


@may_warn
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.parametrize("share", [0.01, 1])
# Larger values become gaps on the way in, so the last two are the largest that reach a kernel.
@pytest.mark.parametrize("value", [*VALUES, 2**24 - 1, 1 - 2**24])
def test_functions_take_or_refuse_any_samples(name, share, value, rng):
    frames = starlit((24, 33)).astype(np.float32)
    frames[rng.random(frames.shape) < share] = value
    assert is_refused_or_finite(name, frames)


@may_warn
@pytest.mark.parametrize("name", PUBLIC)
def test_functions_take_or_refuse_any_shape(name, shape):
    assert is_refused_or_finite(name, starlit(shape))


@may_warn
@pytest.mark.parametrize("name", ["bayes_photon_count", "count_in_bins", "lucky_stack"])
@pytest.mark.parametrize("upsample", [1, 2])
@pytest.mark.parametrize("move", [*MOVES, 1e20, -3.4e38])
def test_a_frame_that_is_shifted_far_adds_nothing(name, upsample, move):
    def shifted(by):
        shifts = np.vstack([np.zeros((17, 2), type(by)), far_moves([by])])
        columns = np.arange(20), np.ones(20), *shifts.T, np.ones(20, bool)
        table = Table(columns, names=["frame", "quality", "dy", "dx", "kept"])
        options = {"table": table} if name == "lucky_stack" else {"shifts": shifts}
        return PUBLIC[name](starlit((24, 33)), upsample=upsample, **options)

    np.testing.assert_array_equal(shifted(move).data, shifted(100).data)
