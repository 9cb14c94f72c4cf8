"""What goes wrong in a pass reaches the caller soon, and leaves nothing behind."""

import itertools
import signal
import tempfile
import threading

import numpy as np
import pytest
from astropy.io import fits

from emccdproc import (
    Tally,
    bayes_photon_count,
    count_each_frame,
    count_in_bins,
    lucky_stack,
    simulate_frames,
)
from emccdproc.accumulate.runner import Runner
from emccdproc.io import parts
from emccdproc.io.parser import open_stack
from tests.scenes import PAPER, star

CUBE = simulate_frames(0.02 + 500 * star((32, 32), 16, 16), PAPER, 200, rng=1).data


@pytest.fixture(autouse=True)
def nothing_left_behind(monkeypatch, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 2**14)
    yield
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("emccdproc")]
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("failing", [range(1), range(13), range(7, 8), range(12, 13)], ids=str)
@pytest.mark.parametrize("merge_early", [False, True])
def test_an_exception_in_any_chunk_is_raised(threads, failing, merge_early):
    def work(chunk, total):
        if chunk.index[0] // 16 in failing:
            raise ZeroDivisionError
        return (total or 0) + len(chunk)

    with pytest.raises(ZeroDivisionError):
        Runner(threads).total(open_stack(CUBE), work, merge_early=merge_early)


@pytest.mark.parametrize("threads", [1, 3])
def test_an_exception_in_the_users_function_is_raised(threads):
    with pytest.raises(AttributeError, match="mx"):
        lucky_stack(iter(CUBE), PAPER, quality=lambda window: window.mx(), threads=threads)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_while_waiting_for_the_threads():
    calls, interrupted = itertools.count(), threading.Event()

    def handler(*_):
        interrupted.set()
        raise KeyboardInterrupt

    def quality(window):
        if next(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            interrupted.wait(60)
        return window.max()

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    before = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            lucky_stack(iter(CUBE), PAPER, quality=quality, threads=2)
    finally:
        signal.signal(signal.SIGINT, before)
    assert next(calls) < len(CUBE)


STEPS = {
    "image": lambda frames, **options: bayes_photon_count(frames, PAPER, **options),
    "two passes": lambda f, **o: bayes_photon_count(f, PAPER, method="full_posterior", **o),
    "bins": lambda frames, **options: count_in_bins(frames, PAPER, 7, **options),
    "each frame": lambda frames, **options: count_each_frame(frames, PAPER, **options),
    "tally": lambda frames, **options: Tally(PAPER).add(frames, **options),
}


@pytest.mark.parametrize("step", STEPS)
def test_an_interruption_closes_the_file(step, monkeypatch, tmp_path):
    files, open_binary = [], parts.open_binary

    def recorded(*arguments):
        files.append(open_binary(*arguments))
        return files[-1]

    def progress(done, _):
        raise KeyboardInterrupt

    fits.writeto(tmp_path / "cube.fits", CUBE)
    monkeypatch.setattr(parts, "open_binary", recorded)
    # The traceback is held, as a notebook holds it.
    with pytest.raises(KeyboardInterrupt) as held:
        STEPS[step](tmp_path / "cube.fits", threads=2, progress=progress)
    assert held.traceback
    assert files
    assert all(file.closed for file in files)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("n_shifts", [1, 150, 5000])
def test_an_endless_generator_is_refused_at_its_first_frame_without_a_shift(step, n_shifts):
    given = itertools.count()
    frames = (CUBE[n % len(CUBE)] for n in given)
    with pytest.raises(ValueError, match=f"shifts has {n_shifts} rows for at least"):
        STEPS[step](frames, shifts=np.zeros((n_shifts, 2)), threads=2)
    assert next(given) == n_shifts + 1


@pytest.mark.parametrize("step", STEPS)
def test_a_generator_that_ends_before_its_shifts_is_refused(step):
    with pytest.raises(ValueError, match="shifts has 201 rows for 200 frames"):
        STEPS[step](iter(CUBE), shifts=np.zeros((201, 2)))
