"""What a solve returns or raises."""
