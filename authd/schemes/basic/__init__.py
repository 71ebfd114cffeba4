"""HTTP Basic, with passwords and application passwords."""
