"""What a defence can and cannot see, worked out without running it."""
