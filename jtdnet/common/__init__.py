"""What every other folder uses: arrays, checks of input and printing."""
