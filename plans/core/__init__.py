"""The machinery that the plans share."""
