"""Learning an error from replicates or validated rows, and checking how those were chosen."""
