"""The Liouvillian of a hierarchy as a fast real linear operator."""
