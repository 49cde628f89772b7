"""Users' tables, map projection, saved fits and the bundled data sets."""
