"""What is solved: the problem, its domain, its potential and its units."""
