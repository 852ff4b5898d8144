"""Simulated twins of the devices, over one shared optical model."""
