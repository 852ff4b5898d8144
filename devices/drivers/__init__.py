"""Drivers for real instruments, and what they are built from. `create` finds them by name."""
