"""What is known about each error: its size, its law and how they are estimated."""
