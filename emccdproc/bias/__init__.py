"""What lies under the photons: the zero of a frame, planes, bias structure and the trail."""
