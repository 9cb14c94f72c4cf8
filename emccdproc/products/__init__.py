"""What users get from counting: images, bins, light curves, tallies, region levels."""
