"""Terminal tables, figures and live views. All of them read runs, and none reads a device."""
