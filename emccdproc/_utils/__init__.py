"""Helpers that know nothing of cameras: warnings, validators, types, compilation, files."""

# Nearly every file needs some of these.
from emccdproc._utils.types import *
from emccdproc._utils.validators import *
from emccdproc._utils.warning import *
