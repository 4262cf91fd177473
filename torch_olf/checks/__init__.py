"""The one judge: what holds at a point, in the user's units, whatever path led to it."""
