import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from emccdproc import simulate_frames
from tests.scenes import PAPER, star

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "quick_cases(*texts): the cases whose ids hold none of these are statistical"
    )


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Mark as statistical the cases of a test that are not among its ``quick_cases``."""
    cases = yield
    first = cases[0] if isinstance(cases, list) and cases else None
    if isinstance(first, pytest.Function) and (mark := first.get_closest_marker("quick_cases")):
        if unused := [text for text in mark.args if all(text not in c.callspec.id for c in cases)]:
            raise ValueError(f"No case of {first.originalname} has {unused} in its id.")
        for case in cases:
            if not any(text in case.callspec.id for text in mark.args):
                case.add_marker(pytest.mark.statistical)
    return cases


@pytest.fixture(scope="session")
def real():
    """The folder of real camera files."""
    folder = os.environ.get("EMCCDPROC_REAL_DATA")
    if not folder:
        pytest.skip("EMCCDPROC_REAL_DATA does not name a folder of real camera files")
    return Path(folder)


@pytest.fixture
def frames():
    """Forty raw frames of a star on a faint sky."""
    light = 0.05 + 10 * star((40, 48), 20, 24)
    cube = simulate_frames(light, PAPER, 40, rng=1, exposure=0.1)
    cube.data.flags.writeable = False
    return cube


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_terminal_summary(terminalreporter):
    """Print what the accuracy tests measured; ``docs/performance.rst`` quotes it."""
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    for report in sorted(reports, key=lambda report: report.nodeid):
        for _, figures in report.user_properties:
            terminalreporter.write_line(f"{report.nodeid.split('::')[-1]}: {figures}")
