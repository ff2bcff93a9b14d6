"""Text files and tables as people save them. Nothing here knows what a column means."""
