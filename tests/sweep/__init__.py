"""A seeded sweep from darks to image, on cameras and scenes drawn at random."""
