"""A bench's wiring, zeros and phases from counts alone, as generators that ask for counts."""
