"""An estimate, its parts and its words."""
