"""Users' own data over the link: PDUs and byte streams of any length."""
