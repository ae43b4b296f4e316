"""`vos plan`: which store, and how large."""
