"""Whether the answers are right, and the claims of success true."""
