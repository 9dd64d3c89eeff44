"""Users as arrays, and the columns that are made of them."""
