"""What people would otherwise use. These share no code with hpvjax, only data."""
