"""The loop that every entry point shares: the pass, its state, and when it stops."""
