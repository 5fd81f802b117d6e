"""The middleware for ASGI, WSGI and Django."""
