"""The cases, in a file for each role and section of the specification."""
