"""Lucky imaging: measuring frames, selecting the best, and stacking them. Double stars."""
