"""Helpers that know nothing of cameras: warnings, validators, types, compilation, files."""
