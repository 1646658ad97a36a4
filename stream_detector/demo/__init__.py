"""The demo: generated metrics, an embedded broker and a real worker."""
