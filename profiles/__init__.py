"""The built-in bench profiles, and the start-up for IPython."""
