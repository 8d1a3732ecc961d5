"""What a programme would do: scenarios, their outcomes, simulations and sensitivity."""
