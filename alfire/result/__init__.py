"""The classes that a solve returns or raises."""
