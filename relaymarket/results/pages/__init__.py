"""What our HTML pages share. Import the one that you need.

html        fills in a template
figures     draws in one style
sentences   puts a round into plain words
"""
