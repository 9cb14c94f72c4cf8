"""What the science frames show of the camera: zero, gain, saturation, outliers."""
