"""What programmes cost, what health they gain, and which are worth it."""
