"""From counts to knowledge: estimates, fits, peaks, g2 and drift."""
