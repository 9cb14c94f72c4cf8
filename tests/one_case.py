"""
A pytest plugin that runs one case of each parametrised test: ``-p tests.one_case``.

Another version of Python or of a library breaks a call far more often than one of its cases, so
this finds most of what the whole suite would, in a part of the time.
"""

import zlib
from collections import defaultdict

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--every-case", action="append", default=[], metavar="TEXT",
        help="keep all cases of the tests whose path or name holds this text",
    )  # fmt: skip


# Last, so that the case is one of those that `-k` and `-m` have left.
@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    cases, kept = defaultdict(list), set()
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    for name, group in cases.items():
        if any(text in name for text in config.getoption("--every-case")):
            kept.update(group)
        else:
            # The first case is mostly the plainest. This choice varies, but not between runs.
            kept.add(group[zlib.crc32(name.encode()) % len(group)])
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]
