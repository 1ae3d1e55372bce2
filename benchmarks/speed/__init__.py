"""How long a solve takes, and how long it compiles."""
