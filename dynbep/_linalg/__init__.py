"""Linear maps, factors, Krylov steps and spectra."""
