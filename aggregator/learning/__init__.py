"""What reports teach: each load's state and parameters, the meters' errors, and the checks on the data."""
