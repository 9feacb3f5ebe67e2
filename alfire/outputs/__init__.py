"""What is made from a Solution: files, pictures and tables."""
