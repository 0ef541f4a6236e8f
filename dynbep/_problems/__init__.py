"""Problems, their scales and their residuals."""
