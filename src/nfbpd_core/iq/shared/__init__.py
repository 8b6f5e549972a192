"""Shared timing: the users and the switch keep to one frame, which begins with a sync."""
