"""The text and the figure of each built-in kind of run. `results.kinds` registers them."""
