"""What the API returns of a running experiment, and the findings that every result carries."""
