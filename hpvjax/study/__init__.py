"""What is to be calibrated: the schema, priors, data tables and the built-in studies."""
