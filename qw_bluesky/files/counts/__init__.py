"""Sheets of counts, as a student records them."""
