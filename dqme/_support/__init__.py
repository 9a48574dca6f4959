"""What has no physics in it: argument checks, memory limits, files and progress."""
