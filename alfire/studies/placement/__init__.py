"""Device placement for `alfire.place`: turns the optimal control field into a few discs or balls with free centres."""
