"""One class a kind of response, and the table that chooses among them."""
