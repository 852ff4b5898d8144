"""Campaigns: a file of jobs, done unattended."""
