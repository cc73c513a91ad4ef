"""What is known about each error: its size, its distribution and how they are estimated."""
