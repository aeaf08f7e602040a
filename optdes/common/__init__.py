"""What every layer needs: arrays, checks, size caps, time limits and parallel work."""
