"""Trace files. A format yields tables of text; `interpret` gives them one meaning for all."""
