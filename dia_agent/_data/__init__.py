"""Users' files and data frames, and the studies that are made of them."""
