"""One driver, the steppers that it runs, and the trajectory that it returns."""
