"""From the user's arguments to a checked problem. Every input error is raised in this package."""
