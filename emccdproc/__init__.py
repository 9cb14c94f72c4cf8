"""Photon counting for EMCCD frames, as ccdproc-style steps."""

from importlib import import_module

import lazy_loader

# The stub lists the public names. Each is imported on first use, so that `emccdproc --help`
# loads neither astropy nor numba.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("emccdproc.io.provenance").package_version()
    return _public(name)
