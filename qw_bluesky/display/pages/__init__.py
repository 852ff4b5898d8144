"""The morning's page and the dashboard, which share their templates."""
