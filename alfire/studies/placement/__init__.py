"""`alfire.place`: from the convex optimum to a few discs or balls with free centres."""
