"""The envelope and one codec a family: a bank in and bytes out, or the reverse. See docs/format.md."""
