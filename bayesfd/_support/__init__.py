"""What every layer needs: errors, limits, files, storage and library differences."""
