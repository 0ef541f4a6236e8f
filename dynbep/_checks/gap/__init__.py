"""The gap of the lower level: the pairs at which it is measured, its law near 0, and its total."""
