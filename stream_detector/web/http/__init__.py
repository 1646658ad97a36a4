"""What every route relies on: bodies, access checks, replies and the route table."""
