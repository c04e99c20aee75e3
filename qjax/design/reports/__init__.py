"""What a search shows: its result, its summary, its pictures and its progress."""
