"""Turns a map in Redis into packs and back: for saved maps, snapshots, downloads and uploads."""
