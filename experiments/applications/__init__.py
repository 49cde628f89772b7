"""The applications of Huang (2008, chapter 5), on open data. See docs/applications.md."""
