"""All that lasts from one of a user's frames to the next. `history.py` owns it."""
