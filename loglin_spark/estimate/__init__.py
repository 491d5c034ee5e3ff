"""From cases and terms to estimates and their covariance."""
