"""Everything that the streaming blocks decide, free of any scheduler."""
