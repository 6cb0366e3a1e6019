"""The results, and their forms for a terminal, a browser and continuous integration."""
