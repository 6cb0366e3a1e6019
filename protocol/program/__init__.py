"""What every program of ours needs, apart from the wire: flags, checked values, output and exit statuses."""
