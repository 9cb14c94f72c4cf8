"""Opening frames: one parser, a reader per format, header dialects. Writing headers."""
