"""The `nfbpd` command. Its flags are public; its Python is internal."""
