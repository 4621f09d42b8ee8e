"""From a popularity to copies, and from copies to transmitters."""
