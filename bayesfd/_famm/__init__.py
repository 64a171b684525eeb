"""The mathematics of curves as responses, which FAMM and GFERA share (docs/famm.md)."""
