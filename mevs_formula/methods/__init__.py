"""One file a method, the table of them, and the choice among them."""
