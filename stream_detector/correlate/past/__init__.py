"""What earlier situations say of a new one."""
