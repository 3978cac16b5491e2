"""The disasters that --disasters brings on a site with a standby. Start at run.py."""
