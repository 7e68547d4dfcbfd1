"""Reading data and lab files, and writing estimates as CSV."""
