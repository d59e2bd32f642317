"""What was done to an image: the recipe in words, and the sheet to look at."""
