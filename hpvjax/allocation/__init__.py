"""Who should get the next dose: priorities, and the best use of a limited supply."""
