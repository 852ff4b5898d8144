"""From a target to angles: the trainers, rounding, corrections and robustness."""
