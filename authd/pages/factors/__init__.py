"""Second factors: proving one, and enrolling one."""
