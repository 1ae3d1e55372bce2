"""The pass, and what repeats it: in a trace, from Python, in a batch, or observed."""
