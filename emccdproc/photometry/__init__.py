"""Photometry frame by frame: following the field, counting in stamps, and summing apertures."""
