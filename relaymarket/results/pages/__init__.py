"""What our HTML pages share: `html` fills in a template, and `figures` draws in one style. Import the one you need."""
