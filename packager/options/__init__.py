"""What users ask for: the table of options, profiles, job files, inputs and keys."""
