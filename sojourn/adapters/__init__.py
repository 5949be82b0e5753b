"""Ways in and out: web servers, the proxy, metrics and logs."""
