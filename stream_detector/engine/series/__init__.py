"""The series that a shard holds: their slots, limits and latest activity."""
