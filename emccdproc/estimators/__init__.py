"""From sums to photons and their errors: a file per method, behind one interface."""
