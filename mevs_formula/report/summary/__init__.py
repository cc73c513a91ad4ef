"""What the summary says, a file for each of its parts."""
