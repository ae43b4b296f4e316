"""The path of an event: consume, decode, set bad messages aside, apply."""
