"""Reading the files that people save, and writing files safely."""
