"""Every figure, and the HTML pages, each one file that fetches nothing."""
