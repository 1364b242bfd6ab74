"""Keeps records in immutable files, in a folder, a bucket or an archive. docs/formats.md describes them."""
