"""What the dashboard and the gateway share as web servers."""
